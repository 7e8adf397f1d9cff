"""NumPy arrays and xarray objects → a scene."""
