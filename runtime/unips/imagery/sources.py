"""Images that are read a window at a time, with their missing pixels as NaN."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Span
from unips.imagery.missing import RUN, STAGGER, grow, zero_fill

HUGE = 1e30  # past this a float is a fill value, such as −3.4e38, and its square would overflow


class Source(Protocol):
    @property
    def inner(self) -> "Source | None":
        """The source that this one wraps."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows, columns."""

    def read(self, rows: slice, columns: slice) -> Array:
        """A new array, which the caller may change."""


def as_float(data: NDArray[Any], nodata: float | None) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        image = data.astype(np.float32)
        if data.dtype.kind == "f":
            image[~(np.abs(image) < HUGE)] = np.nan
        if nodata is not None and not math.isnan(nodata):
            image[data == (data.dtype.type(nodata) if data.dtype.kind == "f" else nodata)] = np.nan
    return image


def widen(span: slice, margin: int, size: int) -> tuple[slice, slice]:
    """`span` with a margin, kept within `size`; and where `span` lies inside that."""
    start = max(span.start - margin, 0)
    return slice(start, min(span.stop + margin, size)), slice(span.start - start, span.stop - start)


def spread_windows(height: int, width: int, side: int) -> Iterator[Span]:
    """Every window of a grid once, in an order whose every beginning is spread over the image."""
    rows, columns = -(-height // side), -(-width // side)
    for index in np.random.RandomState(0).permutation(rows * columns):  # this generator's stream never changes
        top, left = (side * int(n) for n in divmod(index, columns))
        yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


@dataclass(frozen=True)
class ArraySource:
    """An array [B,H,W], in NumPy or Dask. A masked array's mask marks missing pixels."""

    array: Any
    nodata: float | None = None
    inner = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.array.shape

    def read(self, rows: slice, columns: slice) -> Array:
        window = self.array[:, rows, columns]
        if hasattr(window, "dask"):  # in this thread, which may itself be a Dask task
            window = window.compute(scheduler="synchronous")
        image = as_float(np.asarray(window), self.nodata)
        if np.ma.is_masked(window):
            image[np.ma.getmaskarray(window)] = np.nan
        return image


@dataclass
class ZeroFilled:
    """An image whose fill would be zero, though nothing says so. `met_fill` tells whether any has been read."""

    inner: Source
    met_fill: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def read(self, rows: slice, columns: slice) -> Array:
        image = self.inner.read(rows, columns)
        if image.all():
            return image
        # With this margin, a pixel is judged the same in whichever window it is read.
        (tall, inner_rows), (wide, inner_columns) = map(widen, (rows, columns), [STAGGER + RUN] * 2, self.shape[1:])
        fill = zero_fill(self.inner.read(tall, wide) == 0)[:, inner_rows, inner_columns]
        image[fill] = np.nan
        self.met_fill |= bool(fill.any())
        return image


def met_zero_fill(source: Source | None) -> bool:
    return source is not None and ((isinstance(source, ZeroFilled) and source.met_fill) or met_zero_fill(source.inner))


def find_zero_fill(source: Source, windows: int = 16, side: int = 128) -> Source:
    """Treat runs of zeros as fill, unless the image fades into them: then they are dark ground, clipped."""
    lit, rims = [], []
    for span in islice(spread_windows(*source.shape[1:], side), windows):
        brightness = np.abs(source.read(*span)).max(0)
        lit.append(brightness[brightness > 0])
        rims.append(brightness[(brightness > 0) & grow(brightness == 0, 1)])
    values, rim = np.concatenate(lit), np.concatenate(rims)
    fades = rim.size and np.percentile(rim, 25) < min(0.25 * np.median(values), np.percentile(values, 12))
    return source if fades else ZeroFilled(source)
