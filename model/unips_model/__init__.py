"""UniPS in PyTorch: the reference that every fast path is tested against, and its training."""
