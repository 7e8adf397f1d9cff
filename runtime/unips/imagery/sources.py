"""Images that are read a window at a time, with their missing pixels as NaN."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Span

HUGE = 1e30  # A larger float is a fill value, such as −3.4e38, and its square would overflow.


class Source(Protocol):
    """An image [B,H,W] that is read a window at a time, as float32."""

    @property
    def inner(self) -> "Source | None":
        """The source that this one wraps."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows, columns."""

    def read(self, rows: slice, columns: slice) -> Array:
        """A new array, which the caller may change."""


def as_float(data: NDArray[Any], nodata: float | None) -> Array:
    """A float32 copy, with NaN in place of `nodata`, infinities and huge values.

    It is row-major whatever the order of `data`, since sums over a transposed image take many times as long.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        image = data.astype(np.float32, order="C")
        if data.dtype.kind == "f":
            image[~(np.abs(image) < HUGE)] = np.nan
        if nodata is not None and not math.isnan(nodata):
            image[data == (data.dtype.type(nodata) if data.dtype.kind == "f" else nodata)] = np.nan
    return image


def widen(span: slice, margin: int, size: int) -> tuple[slice, slice]:
    """`span` with a margin on both sides, clipped to `size`, and the place of `span` inside the result."""
    start = max(span.start - margin, 0)
    return slice(start, min(span.stop + margin, size)), slice(span.start - start, span.stop - start)


def shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def overlap(a: Span, b: Span) -> tuple[Span, Span] | None:
    """The pixels that two spans share, counted from the corner of each."""
    rows, columns = (slice(max(x.start, y.start), min(x.stop, y.stop)) for x, y in zip(a, b, strict=True))
    if rows.start >= rows.stop or columns.start >= columns.stop:
        return None
    in_a, in_b = ((shifted(rows, -span[0].start), shifted(columns, -span[1].start)) for span in (a, b))
    return in_a, in_b


@lru_cache(maxsize=4)
def _shuffled(count: int) -> NDArray[np.intp]:
    """The stream of this generator never changes. Importing it takes a while, and one window has no need of it."""
    return np.random.RandomState(0).permutation(count) if count > 1 else np.arange(count)


def spread_windows(height: int, width: int, side: int, wanted: Mask | None = None) -> Iterator[Span]:
    """Every square window of an image once, shuffled, so that the first few are already a fair sample.

    `wanted` has an entry for each window, and leaves out those that are False.
    """
    rows, columns = -(-height // side), -(-width // side)
    order = _shuffled(rows * columns)
    for index in order if wanted is None else order[wanted.ravel()[order]]:
        top, left = (side * int(n) for n in divmod(index, columns))
        yield slice(top, min(top + side, height)), slice(left, min(left + side, width))


def is_persisted(array: Any) -> bool:
    """Whether a Dask array is made from chunks that a cluster holds."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and hasattr(array, "dask") and bool(distributed.futures_of(array))


def _computed(window: Any, persisted: bool) -> NDArray[Any]:
    """A Dask array's values. The caller may itself be a Dask task, so they are computed in its thread if possible."""
    if not persisted:
        return window.compute(scheduler="synchronous")
    from distributed import get_worker, worker_client

    try:
        get_worker()
    except ValueError:  # This is not a worker's task.
        return window.compute()
    # The task gives up its thread while it waits. The priority keeps other tiles from starting in the meantime.
    with worker_client() as client:
        return client.compute(window, priority=1 << 20).result()


@dataclass(frozen=True)
class ArraySource:
    """An array [B,H,W], in NumPy or Dask. A masked array's mask marks missing pixels."""

    array: Any
    nodata: float | None = None
    inner = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.array.shape

    @cached_property
    def _persisted(self) -> bool:
        return is_persisted(self.array)

    def read(self, rows: slice, columns: slice) -> Array:
        window = self.array[:, rows, columns]
        if hasattr(window, "dask"):
            window = _computed(window, self._persisted)
        image = as_float(np.asarray(window), self.nodata)
        if np.ma.is_masked(window):
            image[np.ma.getmaskarray(window)] = np.nan
        return image


@dataclass(frozen=True)
class Cropped:
    """A span of another source."""

    inner: Source
    span: Span

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = self.span
        return self.inner.shape[0], rows.stop - rows.start, columns.stop - columns.start

    def read(self, rows: slice, columns: slice) -> Array:
        return self.inner.read(shifted(rows, self.span[0].start), shifted(columns, self.span[1].start))


@dataclass(frozen=True)
class Picked:
    """Some of a source's bands."""

    inner: Source
    bands: list[int]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), *self.inner.shape[1:]

    def read(self, rows: slice, columns: slice) -> Array:
        return self.inner.read(rows, columns)[self.bands]
