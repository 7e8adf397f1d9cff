"""Anything that a user brings → a `Scene`: a PAN and an MS that can be read a window at a time."""
