"""Cutting an image into squares."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Scalar = TypeVar("Scalar", bound=np.generic)


def squares_of(image: NDArray[Scalar], side: int) -> NDArray[Scalar]:
    """[C,h,w] → [C,count,side,side]. What is left over at the far edges is dropped."""
    layers, rows, columns = len(image), image.shape[1] // side, image.shape[2] // side
    squares = image[:, : rows * side, : columns * side].reshape(layers, rows, side, columns, side)
    return squares.swapaxes(2, 3).reshape(layers, rows * columns, side, side)
