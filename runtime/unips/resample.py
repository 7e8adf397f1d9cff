"""Moving images between the PAN's grid and the MS's, one axis at a time, as matrices."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
Mask = NDArray[np.bool_]

DEFAULT_MTF = 0.3
# Terms of the series that undoes the sensor's blur on the way up. Trained weights depend on it.
DEBLUR_TERMS = 3
LOBES = 4


@dataclass(frozen=True)
class Axis:
    """How `coarse` MS pixels lie along `fine` PAN pixels.

    An MS pixel is `ratio` PAN pixels wide, and the first one's leading edge is at `origin`.
    """

    fine: int
    coarse: int
    ratio: float
    origin: float = 0.0

    def centres(self) -> NDArray[np.float64]:
        """Each MS pixel's centre, as a PAN index."""
        return self.origin + (np.arange(self.coarse) + 0.5) * self.ratio - 0.5

    def positions(self) -> NDArray[np.float64]:
        """Each PAN pixel's centre, as an MS index."""
        return (np.arange(self.fine) + 0.5 - self.origin) / self.ratio - 0.5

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


def _normalised(weights: NDArray[np.float64]) -> Array:
    weights = weights / weights.sum(1, keepdims=True)
    # Tails that float32 cannot add would only breed denormals, which multiply slowly.
    return np.where(np.abs(weights) < 1e-9, 0, weights).astype(np.float32)


def _distances(positions: NDArray[np.float64], size: int) -> NDArray[np.float64]:
    return np.abs(np.arange(size) - positions.clip(-0.5, size - 0.5)[:, None])


def cubic_matrix(positions: NDArray[np.float64], size: int, width: float = 1.0) -> Array:
    """Keys' cubic at `positions` among `size` samples. A `width` above 1 antialiases."""
    d = _distances(positions, size) / width
    near, far = (1.5 * d - 2.5) * d * d + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2
    return _normalised(np.where(d < 1, near, np.where(d < 2, far, 0)))


def lanczos(distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """For moving an image by part of a pixel, which a cubic would visibly blur."""
    return np.where(np.abs(distances) < LOBES, np.sinc(distances) * np.sinc(distances / LOBES), 0)


@lru_cache(maxsize=16)
def shift_matrix(first: float, count: int, size: int) -> Array:
    """Take `count` samples from among `size`, a pixel apart, starting at the position `first`."""
    return _normalised(lanczos(_distances((first + np.arange(count)).clip(0, size - 1), size)))


def mtf_sigma(ratio: float, mtf: float) -> float:
    """The deviation of the Gaussian whose gain is `mtf` at the Nyquist frequency of a grid `ratio` times coarser."""
    return ratio / math.pi * math.sqrt(-2 * math.log(mtf))


def gaussian_matrix(positions: NDArray[np.float64], size: int, sigma: float) -> Array:
    exponents = 0.5 * (_distances(positions, size) / sigma) ** 2
    return _normalised(np.exp(-np.minimum(exponents - exponents.min(1, keepdims=True), 50)))


def apply(rows: Array, image: Array, columns: Array) -> Array:
    """Resample [..., h, w] by [..., H, h] and [..., W, w], in the cheaper order."""
    across = columns.swapaxes(-1, -2)
    if rows.shape[-2] < rows.shape[-1]:
        return (rows @ image) @ across
    return rows @ (image @ across)


@lru_cache(maxsize=32)
def _matrices(axis: Axis, mtf: tuple[float, ...]) -> tuple[Array, Array, Array]:
    """Cubic enlargement [1,H,h], and for each gain the reduction [B,h,H] and restoration [B,H,h]."""
    up = cubic_matrix(axis.positions(), axis.coarse)[None]
    down = np.stack([gaussian_matrix(axis.centres(), axis.fine, mtf_sigma(axis.ratio, gain)) for gain in mtf])
    identity = np.eye(axis.coarse)
    lost = identity - down.astype(np.float64) @ up
    series = identity + lost
    for _ in range(DEBLUR_TERMS - 2):
        series = identity + lost @ series
    return up, down, np.stack([_normalised(up[0] @ terms) for terms in series])


@dataclass(frozen=True)
class Grids:
    """The two grids of one image, and the MS's blur: one MTF gain, or one for each band."""

    rows: Axis
    columns: Axis
    mtf: tuple[float, ...] = (DEFAULT_MTF,)

    @classmethod
    def between(cls, fine: tuple[int, ...], coarse: tuple[int, ...]) -> "Grids":
        """The grids of two arrays of these shapes that cover the same ground."""
        rows, columns = (Axis(f, c, f / c) for f, c in zip(fine[-2:], coarse[-2:], strict=True))
        return cls(rows, columns)

    @property
    def ratio(self) -> float:
        return max(self.rows.ratio, self.columns.ratio)

    def _apply(self, which: int, image: Array) -> Array:
        rows, columns = (_matrices(axis, self.mtf)[which] for axis in (self.rows, self.columns))
        return apply(rows, image, columns)

    def enlarge(self, ms: Array) -> Array:
        """[B,h,w] → [B,H,W] by cubic interpolation."""
        return self._apply(0, ms)

    def reduce(self, image: Array) -> Array:
        """[B,H,W] → [B,h,w], as the sensor would see it: the method's ↓."""
        return self._apply(1, image)

    def restore(self, ms: Array) -> Array:
        """[B,h,w] → [B,H,W], with most of the sensor's blur undone: the method's ↑."""
        return self._apply(2, ms)

    def shrink(self, pan: Array) -> Array:
        """[1,H,W] → [1,h,w] by an antialiased cubic, as Wald's protocol reduces a PAN."""
        rows, columns = (cubic_matrix(axis.centres(), axis.fine, axis.ratio) for axis in (self.rows, self.columns))
        return apply(rows, pan, columns)

    def matrices(self) -> list[tuple[Array, Array]]:
        """For rows and then columns, the matrices of `reduce` and `restore`."""
        return [_matrices(axis, self.mtf)[1:] for axis in (self.rows, self.columns)]

    def for_pan(self) -> "Grids":
        """The same grids with the bands' mean blur, to treat the PAN as one more band."""
        return Grids(self.rows, self.columns, (float(np.mean(self.mtf)),))
