"""Rasters on disk or behind a link → a scene."""
