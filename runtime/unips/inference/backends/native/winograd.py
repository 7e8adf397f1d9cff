"""Winograd's convolution, which takes a fifth of the multiplications for 3×3, and an eighth for 7×7.

Along each axis, a tile of m results is  collect · ((lift · kernel) ⊙ (spread · inputs)): both factors are
evaluated as polynomials at a few points, and the products interpolated (Lavin and Gray, 2016).
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

# By the kernel's side. More points would save more work, and round worse. The last point, ∞, is implied.
# The kernels rely on their order: 0, and then pairs of opposites.
POINTS = {3: (0, 1, -1, 2, -2, 0.5, -0.5), 7: (0, 1, -1, 2, -2, 0.5, -0.5, 0.75, -0.75)}


def tile_side(side: int) -> int:
    return len(POINTS[side]) + 2 - side


@cache
def matrices(side: int) -> tuple[Matrix, Matrix, Matrix]:
    """lift [n,side], spread [n,n] and collect [m,n]."""
    points = np.array(POINTS[side], np.float64)

    def evaluate(terms: int) -> Matrix:
        return np.vstack([np.vander(points, terms, increasing=True), np.eye(terms)[-1]])

    others = [np.delete(points, index) for index in range(len(points))]
    spread = np.array([*(np.append(np.poly(roots)[::-1], 0) for roots in others), np.poly(points)[::-1]])
    scales = np.array([*(np.prod(point - roots) for point, roots in zip(points, others, strict=True)), 1])
    return evaluate(side) / scales[:, None], spread, evaluate(tile_side(side)).T


def definitions() -> list[str]:
    """The compiler's flags that give kernels/winograd.h these matrices."""
    flags = []
    for side in POINTS:
        spread, collect = (",".join(map(repr, matrix.ravel().tolist())) for matrix in matrices(side)[1:])
        flags += [f"-DTILE_{side}={tile_side(side)}", f"-DSPREAD_{side}={spread}", f"-DCOLLECT_{side}={collect}"]
    return flags


def lift(weight: NDArray[np.float32]) -> Matrix:
    """[out,in,side,side] → [n·n,in,out]."""
    matrix = matrices(weight.shape[-1])[0]
    return (np.kron(matrix, matrix) @ weight.transpose(2, 3, 1, 0).reshape(matrix.shape[1] ** 2, -1)).reshape(
        -1, *weight.shape[1::-1]
    )
