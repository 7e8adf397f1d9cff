"""Serving through NVIDIA Triton Inference Server: its models, its repository, a launcher and a client."""
