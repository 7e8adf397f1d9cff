"""Winograd's convolution, which takes a fifth of the multiplications for 3×3, and an eighth for 7×7.

Along each axis, a tile of m outputs is Aᵀ·((G·filter) ⊙ (Bᵀ·inputs)), where G is the filter transform, Bᵀ the input
transform and Aᵀ the output transform (Lavin and Gray, 2016). They come from interpolating polynomials at a few points.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

# The interpolation points for each filter size. More would save more work, but round worse. The last, ∞, is implied.
# The kernels rely on their order: 0, and then pairs of opposites.
POINTS = {3: (0, 1, -1, 2, -2, 0.5, -0.5), 7: (0, 1, -1, 2, -2, 0.5, -0.5, 0.75, -0.75)}


def tile_side(side: int) -> int:
    """The side of an output tile, for a filter of this side."""
    return len(POINTS[side]) + 2 - side


@cache
def _filter_transform(side: int) -> Matrix:
    """G, [n,side]. unips/cpu_kernels/c/transforms.h has the other two transforms."""
    points = np.array(POINTS[side], np.float64)
    scales = [np.prod(point - np.delete(points, index)) for index, point in enumerate(points)]
    finite = np.vander(points, side, increasing=True) / np.array(scales)[:, None]
    return np.vstack([finite, np.eye(side)[-1]])


def transform_filter(weight: NDArray[np.float32]) -> Matrix:
    """Apply the filter transform along both axes: [out,in,side,side] → [n·n,in,out]."""
    matrix = _filter_transform(weight.shape[-1])
    taps = weight.transpose(2, 3, 1, 0).reshape(matrix.shape[1] ** 2, -1)
    return (np.kron(matrix, matrix) @ taps).reshape(-1, *weight.shape[1::-1])
