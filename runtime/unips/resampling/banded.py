"""Separable filters as products with banded matrices."""

from typing import NamedTuple

import numpy as np

from unips.arrays import Array, Span
from unips.cpu_kernels import planar
from unips.resampling.strips import Packed, Strips

BLOCK = 32  # One product covers so many pixels of the finer grid.


class Banded:
    """A banded matrix, or one for each image band, stored as dense blocks of rows so that products skip its zeros."""

    def __init__(self, dense: Array) -> None:
        self.shape, self._blocks = dense.shape, []
        self._packed: dict[bool, Packed] = {}
        used = np.asarray(dense.any(0)) if dense.ndim == 3 else dense
        self._step = max(BLOCK * len(used) // max(used.shape), 16)
        for start in range(0, len(used), self._step):
            rows = slice(start, start + self._step)
            columns = np.flatnonzero(used[rows].any(0))
            source = slice(columns[0], columns[-1] + 1) if columns.size else slice(0)
            self._blocks.append((rows, source, np.ascontiguousarray(dense[..., rows, source].swapaxes(-1, -2))))

    def dense(self) -> Array:
        """The full matrix. It is not cached, because it is large and mostly zeros."""
        result = np.zeros(self.shape, np.float32)
        for out, source, block in self._blocks:
            result[..., out, source] = block.swapaxes(-1, -2)
        return result

    def some_rows(self, rows: slice) -> tuple[Array, slice]:
        """These rows of the matrix, cut to the columns that they use, and those columns."""
        first, last, _ = rows.indices(self.shape[-2])
        blocks = self._blocks[first // self._step : -(-last // self._step)]
        top, used = blocks[0][0].start, slice(min(b[1].start or 0 for b in blocks), max(b[1].stop for b in blocks))
        result = np.zeros((*self.shape[:-2], len(blocks) * self._step, used.stop - used.start), np.float32)
        for out, source, block in blocks:
            start, left = out.start - top, (source.start or used.start) - used.start
            result[..., start : start + block.shape[-1], left : left + block.shape[-2]] = block.swapaxes(-1, -2)
        return result[..., first - top : last - top, :], used

    def packed(self, vertical: bool) -> Packed:
        """The matrix as the native kernels read it."""
        if vertical not in self._packed:
            self._packed[vertical] = Packed(self.dense().reshape(-1, *self.shape[-2:]), vertical)
        return self._packed[vertical]

    def vertically(self, image: Array, rows: slice = slice(None)) -> Array:
        """Filter [B,h,w] down its columns, computing only these `rows` of the result."""
        first, last, _ = rows.indices(self.shape[-2])
        result = np.empty((len(image), last - first, image.shape[2]), np.float32)
        for out, source, block in self._blocks[first // self._step : -(-last // self._step)]:
            start, stop = max(out.start, first), min(out.stop, last)
            weights = block[..., start - out.start : stop - out.start].swapaxes(-1, -2)
            np.matmul(weights, image[:, source], out=result[:, start - first : stop - first])
        return result

    def horizontally(self, image: Array) -> Array:
        """Filter [B,h,w] along its rows."""
        result = np.empty((*image.shape[:2], self.shape[-2]), np.float32)
        for out, source, block in self._blocks:
            np.matmul(image[..., source], block, out=result[..., out])
        return result


def apply(rows: Array | Banded, image: Array, columns: Array | Banded) -> Array:
    """Resample [B,h,w] to [B,H,W] with matrices [H,h] and [W,w], or with a pair of them for each band."""
    down, across = (matrix if isinstance(matrix, Banded) else Banded(matrix) for matrix in (rows, columns))
    shrinks = down.shape[-2] < down.shape[-1]
    return across.horizontally(down.vertically(image)) if shrinks else down.vertically(across.horizontally(image))


class Separable(NamedTuple):
    """A filter that is used many times, and so is worth packing for the native kernels."""

    rows: Banded
    columns: Banded

    def strips(self, image: Array) -> Strips:
        """The filtered image, for a kernel to compute as it goes."""
        return Strips(image, self.rows.packed(vertical=True), self.columns.packed(vertical=False))

    def __call__(self, image: Array) -> Array:
        """[B,h,w] → [B,H,W]."""
        if not planar.has_kernels():
            return apply(self.rows, image, self.columns)
        strips = self.strips(image)
        result = planar.empty(*strips.shape)
        planar.run("filter_image", result, strips, False)
        return result

    def part(self, image: Array, span: Span) -> Array:
        """Only this span of the filtered image."""
        (down, rows), (across, columns) = self.rows.some_rows(span[0]), self.columns.some_rows(span[1])
        return down @ (image[:, rows, columns] @ across.swapaxes(-1, -2))

    def add_to(self, total: Array, image: Array) -> None:
        """Add the filtered `image` to `total`, in place."""
        strips = self.strips(image) if planar.has_kernels() else None
        if strips and planar.checked(total, *strips.shape) is total:
            planar.run("filter_image", total, strips, True)
        else:
            total += self(image)
