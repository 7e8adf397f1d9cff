"""Padding an image to the sides that a network takes."""

import numpy as np

from unips.arrays import Array


def mirrored_to_multiple(image: Array, multiple: int) -> Array:
    """[B,H,W], mirrored out below and to the right, to sides that divide by `multiple`."""
    below, beside = (-size % multiple for size in image.shape[1:])
    return np.pad(image, [(0, 0), (0, below), (0, beside)], "symmetric") if below or beside else image
