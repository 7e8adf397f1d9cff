"""Cutting a result into tiles, and fusing them on threads or on a cluster."""
