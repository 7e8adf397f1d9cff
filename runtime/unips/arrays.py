"""The array types that every package shares."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
Mask = NDArray[np.bool_]
Points = NDArray[np.float64]  # positions, in pixels
Span = tuple[slice, slice]  # rows, then columns


def pixels_under(image: Array, mask: Mask) -> Array:
    """[B,h,w] → [B,count], which may be a view. Indexing with the mask is much slower, and interleaves the bands."""
    flat = image.reshape(len(image), mask.size)
    return flat if mask.all() else flat.compress(mask.ravel(), 1)
