"""The array types that every package shares."""

from typing import Any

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


def median_of(values: NDArray[Any]) -> NDArray[Any]:
    """The median along the last axis, of values that are not NaN. `np.median` is several times slower."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
