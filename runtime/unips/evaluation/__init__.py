"""Scoring a model on the user's scenes, beside classical methods."""
