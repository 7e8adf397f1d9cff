"""Checking a bundle's results against the PyTorch reference."""
