"""The graphs of `nano`."""
