"""Moving images between the PAN's grid and the MS's, one axis at a time, as matrices."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Points

DEFAULT_MTF = 0.3
# Terms of the series that undoes the sensor's blur on the way up. Trained weights depend on it.
DEBLUR_TERMS = 3
LOBES = 4
SHIFT_LOBES = 12  # a PAN has detail up to its Nyquist frequency, which a half-pixel move by fewer lobes would dim
BLOCK = 32  # pixels of the finer grid in one product


@dataclass(frozen=True)
class Axis:
    """How `coarse` MS pixels lie along `fine` PAN pixels.

    An MS pixel is `ratio` PAN pixels wide, and the first one's leading edge is at `origin`.
    """

    fine: int
    coarse: int
    ratio: float
    origin: float = 0.0

    def centres(self) -> Points:
        """Each MS pixel's centre, as a PAN index."""
        return self.origin + (np.arange(self.coarse) + 0.5) * self.ratio - 0.5

    def positions(self) -> Points:
        """Each PAN pixel's centre, as an MS index."""
        return self.to_coarse(np.arange(self.fine, dtype=np.float64))

    def to_coarse(self, fine: Points) -> Points:
        """PAN indices → MS indices."""
        return (fine + 0.5 - self.origin) / self.ratio - 0.5

    def nearest(self) -> NDArray[np.intp]:
        """For each PAN pixel, the MS pixel that holds its centre, or else the closest."""
        return np.floor(self.positions() + 0.5 + 1e-6).astype(np.intp).clip(0, self.coarse - 1)

    def covered(self) -> Mask:
        """Which MS pixels have their centre on the PAN."""
        return np.abs(self.centres() - (self.fine - 1) / 2) <= self.fine / 2 + 1e-6

    def reached(self) -> Mask:
        """Which PAN pixels lie on the MS. An edge that falls short by one MS pixel or less is stretched to fit."""
        positions = self.positions()
        return ((positions >= -0.5) | (positions[0] >= -1.5)) & (
            (positions <= self.coarse - 0.5) | (positions[-1] <= self.coarse + 0.5)
        )

    def crop(self, span: slice) -> tuple["Axis", slice]:
        """This axis within a span of PAN pixels, and the MS pixels that touch the span."""
        first = math.floor((span.start - self.origin) / self.ratio + 1e-6)
        last = math.ceil((span.stop - self.origin) / self.ratio - 1e-6)
        first, last = (min(max(index, 0), self.coarse) for index in (first, last))
        origin = round(self.origin + first * self.ratio - span.start, 9)
        return Axis(span.stop - span.start, last - first, self.ratio, origin), slice(first, last)


class Banded:
    """A matrix, or one for each band, cut into runs of rows so that products skip its zeros."""

    def __init__(self, dense: Array) -> None:
        self.shape, self._blocks = dense.shape, []
        used = np.asarray(dense.any(0)) if dense.ndim == 3 else dense
        self._step = max(BLOCK * len(used) // max(used.shape), 16)
        for start in range(0, len(used), self._step):
            rows = slice(start, start + self._step)
            columns = np.flatnonzero(used[rows].any(0))
            source = slice(columns[0], columns[-1] + 1) if columns.size else slice(0)
            self._blocks.append((rows, source, np.ascontiguousarray(dense[..., rows, source].swapaxes(-1, -2))))

    def dense(self) -> Array:
        """Made anew, for a cache of these would be mostly zeros."""
        result = np.zeros(self.shape, np.float32)
        for out, source, block in self._blocks:
            result[..., out, source] = block.swapaxes(-1, -2)
        return result

    def vertically(self, image: Array, rows: slice = slice(None)) -> Array:
        """Only these `rows` of the result are worked out."""
        first, last, _ = rows.indices(self.shape[-2])
        result = np.empty((len(image), last - first, image.shape[2]), np.float32)
        for out, source, block in self._blocks[first // self._step : -(-last // self._step)]:
            start, stop = max(out.start, first), min(out.stop, last)
            weights = block[..., start - out.start : stop - out.start].swapaxes(-1, -2)
            np.matmul(weights, image[:, source], out=result[:, start - first : stop - first])
        return result

    def horizontally(self, image: Array) -> Array:
        result = np.empty((*image.shape[:2], self.shape[-2]), np.float32)
        for out, source, block in self._blocks:
            np.matmul(image[..., source], block, out=result[..., out])
        return result


def kernel_matrix(positions: Points, size: int, radius: float, kernel: Callable[[Points], Points]) -> Array:
    """A row for each position, with the kernel's weights for the samples within `radius`, summing to 1."""
    positions = positions.clip(-0.5, size - 0.5)[:, None]
    reach = math.ceil(radius)
    places = np.floor(positions).astype(np.intp) + np.arange(1 - reach, reach + 1)
    weights = kernel(np.abs(places - positions)) * ((places >= 0) & (places < size))
    matrix = np.zeros((len(positions), size + 2 * reach), np.float32)
    np.put_along_axis(matrix, places + reach, weights / weights.sum(1, keepdims=True), 1)
    return np.ascontiguousarray(matrix[:, reach:-reach])


def _keys(d: Points) -> Points:
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))


def cubic_matrix(positions: Points, size: int, width: float = 1.0) -> Array:
    """Keys' cubic at `positions` among `size` samples. A `width` above 1 antialiases."""
    return kernel_matrix(positions, size, 2 * width, lambda d: _keys(d / width))


def lanczos(distances: Points, lobes: int = LOBES) -> Points:
    """For moving an image by part of a pixel, which a cubic would visibly blur."""
    return np.where(np.abs(distances) < lobes, np.sinc(distances) * np.sinc(distances / lobes), 0)


@lru_cache(maxsize=16)
def shift_matrix(first: float, count: int, size: int) -> Banded:
    """Take `count` samples from among `size`, a pixel apart, starting at the position `first`."""
    positions = (first + np.arange(count)).clip(0, size - 1)
    return Banded(kernel_matrix(positions, size, SHIFT_LOBES, partial(lanczos, lobes=SHIFT_LOBES)))


def mtf_sigma(ratio: float, mtf: float) -> float:
    """The deviation of the Gaussian whose gain is `mtf` at the Nyquist frequency of a grid `ratio` times coarser."""
    return ratio / math.pi * math.sqrt(-2 * math.log(mtf))


def mtf_gain(sigma: float) -> float:
    """The gain at Nyquist of a Gaussian whose deviation is `sigma` pixels."""
    return math.exp(-0.5 * (math.pi * sigma) ** 2)


def gaussian_matrix(positions: Points, size: int, sigma: float) -> Array:
    # The floor keeps denormals out, which multiply slowly.
    return kernel_matrix(positions, size, 5 * sigma, lambda d: np.exp(-np.minimum(0.5 * (d / sigma) ** 2, 30)))


def apply(rows: Array | Banded, image: Array, columns: Array | Banded) -> Array:
    """Resample [B,h,w] by [H,h] and [W,w], or by one of each for every band."""
    down, across = (matrix if isinstance(matrix, Banded) else Banded(matrix) for matrix in (rows, columns))
    shrinks = down.shape[-2] < down.shape[-1]
    return across.horizontally(down.vertically(image)) if shrinks else down.vertically(across.horizontally(image))


@lru_cache(maxsize=64)
def _blur_matrix(size: int, sigma: float) -> Banded:
    return Banded(gaussian_matrix(np.arange(size, dtype=np.float64), size, sigma))


def blur(image: Array, sigma: float) -> Array:
    """[B,h,w] under a Gaussian whose deviation is `sigma` pixels, which may be 0."""
    if not sigma:
        return image
    return apply(_blur_matrix(image.shape[1], sigma), image, _blur_matrix(image.shape[2], sigma))


@lru_cache(maxsize=32)
def _enlarging(axis: Axis) -> Banded:
    return Banded(cubic_matrix(axis.positions(), axis.coarse))


@lru_cache(maxsize=32)
def _spreading(axis: Axis) -> Banded:
    return Banded(
        kernel_matrix(axis.positions().clip(0, axis.coarse - 1), axis.coarse, 1, lambda distance: 1 - distance)
    )


@lru_cache(maxsize=32)
def _reducing(axis: Axis, mtf: tuple[float, ...]) -> Banded:
    """[B,h,H], with a matrix for each gain."""
    return Banded(np.stack([gaussian_matrix(axis.centres(), axis.fine, mtf_sigma(axis.ratio, gain)) for gain in mtf]))


@lru_cache(maxsize=32)
def _restoring(axis: Axis, mtf: tuple[float, ...]) -> Banded:
    """[B,H,h]: the cubic, after the first terms of the series that undoes enlarging and reducing."""
    up, identity = _enlarging(axis).dense(), np.eye(axis.coarse)
    lost = identity - _reducing(axis, mtf).dense().astype(np.float64) @ up
    series = identity + lost
    for _ in range(DEBLUR_TERMS - 2):
        series = identity + lost @ series
    restore = up @ series
    return Banded(np.where(np.abs(restore) < 1e-8, 0, restore).astype(np.float32))


@dataclass(frozen=True)
class Grids:
    """The two grids of one image, and the MS's blur: one MTF gain, or one for each band."""

    rows: Axis
    columns: Axis
    mtf: tuple[float, ...] = (DEFAULT_MTF,)

    @property
    def ratio(self) -> float:
        return max(self.rows.ratio, self.columns.ratio)

    @property
    def ratios(self) -> Points:
        return np.array([self.rows.ratio, self.columns.ratio])

    def enlarge(self, ms: Array) -> Array:
        """[B,h,w] → [B,H,W] by cubic interpolation."""
        return apply(_enlarging(self.rows), ms, _enlarging(self.columns))

    def spread(self, ms: Array) -> Array:
        """[B,h,w] → [B,H,W] by linear interpolation, which never overshoots."""
        return apply(_spreading(self.rows), ms, _spreading(self.columns))

    def reduce(self, image: Array) -> Array:
        """[B,H,W] → [B,h,w], as the sensor would see it: the method's ↓."""
        return apply(_reducing(self.rows, self.mtf), image, _reducing(self.columns, self.mtf))

    def restore(self, ms: Array) -> Array:
        """[B,h,w] → [B,H,W], with most of the sensor's blur undone: the method's ↑."""
        return apply(_restoring(self.rows, self.mtf), ms, _restoring(self.columns, self.mtf))

    def shrink(self, pan: Array) -> Array:
        """[1,H,W] → [1,h,w] by an antialiased cubic, as Wald's protocol reduces a PAN."""
        rows, columns = (cubic_matrix(axis.centres(), axis.fine, axis.ratio) for axis in (self.rows, self.columns))
        return apply(rows, pan, columns)

    def matrices(self) -> list[tuple[Array, ...]]:
        """For rows and then columns, the matrices of `reduce` and `restore`."""
        return [
            (_reducing(axis, self.mtf).dense(), _restoring(axis, self.mtf).dense())
            for axis in (self.rows, self.columns)
        ]

    def for_pan(self) -> "Grids":
        """The same grids with the bands' mean blur, to treat the PAN as one more band."""
        return Grids(self.rows, self.columns, (float(np.mean(self.mtf)),))
