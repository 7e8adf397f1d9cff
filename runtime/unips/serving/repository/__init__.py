"""Writing a Triton model repository for a bundle."""
