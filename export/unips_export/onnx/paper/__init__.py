"""The graphs of the paper's network: T, S, B and L."""
