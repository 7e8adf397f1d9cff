"""Where a scene may have data, so that the empty part of a huge mosaic is neither searched nor read."""

import math
from dataclasses import dataclass

import numpy as np

from unips.arrays import Mask, Points, Span

CELL = 256  # A cell has so many pixels a side.


@dataclass(frozen=True)
class Coverage:
    """A coarse grid over an image. A cell that is False is known to have no valid pixel."""

    cells: Mask

    @classmethod
    def of(cls, boxes: Points, shape: tuple[int, int]) -> "Coverage":
        """The cells of an image that these boxes [N,4] touch, each of which is left, top, right and bottom."""
        cells = np.zeros([math.ceil(size / CELL) for size in shape], bool)
        first, last = np.floor(boxes[:, :2] / CELL), np.ceil(boxes[:, 2:] / CELL)
        for left, top, right, bottom in np.hstack([first, last]).clip(0, max(cells.shape)).astype(int).tolist():
            cells[top:bottom, left:right] = True
        return cls(cells)

    def __and__(self, other: "Coverage") -> "Coverage":
        return Coverage(self.cells & other.cells)

    def corners(self, margin: int) -> Points:
        """The columns and rows [2,N,4] of the corners of the cells that may have data, moved out by a margin."""
        rows, columns = np.nonzero(self.cells)
        near, far = -margin, CELL + margin
        offsets = np.array([[near, far, near, far], [near, near, far, far]], float)
        return CELL * np.array([columns, rows])[:, :, None] + offsets[:, None]

    def touches(self, rows: slice, columns: slice) -> bool:
        """Whether this window may have data."""
        down, across = (slice(span.start // CELL, math.ceil(span.stop / CELL)) for span in (rows, columns))
        return bool(self.cells[down, across].any())

    def windows(self, side: int, shape: tuple[int, int]) -> Mask:
        """For each square window of this side in an image of this shape, whether it may have data."""
        touched = self.cells
        for size in shape:  # Each pass reduces the first axis, then swaps the two.
            starts = np.arange(0, size, side)
            first, last = starts // CELL, -(-np.minimum(starts + side, size) // CELL)
            sums = np.pad(touched.cumsum(0, np.int32), ((1, 0), (0, 0)))
            touched = (sums[last] > sums[first]).T
        return touched

    def an_empty_pixel(self) -> Span | None:
        """The first pixel of the first empty cell."""
        if self.cells.all():
            return None
        top, left = (CELL * int(index) for index in np.unravel_index(self.cells.argmin(), self.cells.shape))
        return slice(top, top + 1), slice(left, left + 1)
