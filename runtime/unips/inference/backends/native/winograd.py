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
def matrices(side: int) -> tuple[Matrix, Matrix, Matrix]:
    """The filter transform [n,side], the input transform [n,n] and the output transform [m,n]."""
    points = np.array(POINTS[side], np.float64)

    def evaluate(terms: int) -> Matrix:
        return np.vstack([np.vander(points, terms, increasing=True), np.eye(terms)[-1]])

    others = [np.delete(points, index) for index in range(len(points))]
    input_transform = np.array([*(np.append(np.poly(roots)[::-1], 0) for roots in others), np.poly(points)[::-1]])
    scales = np.array([*(np.prod(point - roots) for point, roots in zip(points, others, strict=True)), 1])
    return evaluate(side) / scales[:, None], input_transform, evaluate(tile_side(side)).T


def definitions() -> list[str]:
    """The compiler's flags that give kernels/winograd.h these matrices."""
    flags = []
    for side in POINTS:
        inputs, outputs = (",".join(map(repr, matrix.ravel().tolist())) for matrix in matrices(side)[1:])
        flags += [
            f"-DTILE_{side}={tile_side(side)}",
            f"-DINPUT_TRANSFORM_{side}={inputs}",
            f"-DOUTPUT_TRANSFORM_{side}={outputs}",
        ]
    return flags


def transform_filter(weight: NDArray[np.float32]) -> Matrix:
    """Apply the filter transform along both axes: [out,in,side,side] → [n·n,in,out]."""
    matrix = matrices(weight.shape[-1])[0]
    taps = weight.transpose(2, 3, 1, 0).reshape(matrix.shape[1] ** 2, -1)
    return (np.kron(matrix, matrix) @ taps).reshape(-1, *weight.shape[1::-1])
