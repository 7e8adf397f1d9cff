"""Calling a server, for `unips sharpen --server`."""
