"""Resampling images between the PAN's grid and the MS's, one axis at a time, as matrices."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unips.arrays import Array, Points
from unips.resampling.axis import Axis
from unips.resampling.banded import Banded, Separable, apply
from unips.resampling.filters import cubic_matrix, gaussian_matrix, kernel_matrix
from unips.resampling.mtf import DEFAULT_MTF, mtf_sigma

# Terms of the Neumann series that deconvolves the sensor's blur when upsampling. Trained weights depend on it.
DEBLUR_TERMS = 3


@lru_cache(maxsize=32)
def _cubic_upsampling_matrix(axis: Axis) -> Banded:
    return Banded(cubic_matrix(axis.positions(), axis.coarse))


@lru_cache(maxsize=32)
def _linear_upsampling_matrix(axis: Axis) -> Banded:
    return Banded(
        kernel_matrix(axis.positions().clip(0, axis.coarse - 1), axis.coarse, 1, lambda distance: 1 - distance)
    )


@lru_cache(maxsize=32)
def _downsampling_matrix(axis: Axis, mtf: tuple[float, ...]) -> Banded:
    """[B,h,H], with a Gaussian matrix for each MTF gain."""
    return Banded(np.stack([gaussian_matrix(axis.centres(), axis.fine, mtf_sigma(axis.ratio, gain)) for gain in mtf]))


@lru_cache(maxsize=32)
def _deconvolving_matrix(axis: Axis, mtf: tuple[float, ...]) -> Banded:
    """[B,H,h]: cubic upsampling, after an approximate inverse of upsampling and then downsampling."""
    up, identity = _cubic_upsampling_matrix(axis).dense(), np.eye(axis.coarse)
    lost = identity - _downsampling_matrix(axis, mtf).dense().astype(np.float64) @ up
    series = identity + lost
    for _ in range(DEBLUR_TERMS - 2):
        series = identity + lost @ series
    matrix = up @ series
    return Banded(np.where(np.abs(matrix) < 1e-8, 0, matrix).astype(np.float32))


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

    @property
    def upsample(self) -> Separable:
        """[B,h,w] → [B,H,W] by cubic interpolation."""
        return Separable(_cubic_upsampling_matrix(self.rows), _cubic_upsampling_matrix(self.columns))

    @property
    def upsample_linear(self) -> Separable:
        """[B,h,w] → [B,H,W] by linear interpolation, which never overshoots."""
        return Separable(_linear_upsampling_matrix(self.rows), _linear_upsampling_matrix(self.columns))

    def upsample_nearest(self, image: Array) -> Array:
        """[B,h,w] → [B,H,W] by repeating each pixel, which is the ↑ of the paper's own network."""
        return image.take(self.rows.nearest(), 1).take(self.columns.nearest(), 2)

    @property
    def downsample(self) -> Separable:
        """[B,H,W] → [B,h,w], through the sensor's MTF: the method's ↓."""
        return Separable(_downsampling_matrix(self.rows, self.mtf), _downsampling_matrix(self.columns, self.mtf))

    @property
    def upsample_deconvolved(self) -> Separable:
        """[B,h,w] → [B,H,W], with most of the sensor's blur deconvolved: the method's ↑."""
        return Separable(_deconvolving_matrix(self.rows, self.mtf), _deconvolving_matrix(self.columns, self.mtf))

    def downsample_cubic(self, pan: Array) -> Array:
        """[1,H,W] → [1,h,w] by an antialiased cubic, as Wald's protocol downsamples a PAN."""
        rows, columns = (cubic_matrix(axis.centres(), axis.fine, axis.ratio) for axis in (self.rows, self.columns))
        return apply(rows, pan, columns)

    def matrices(self, nearest: bool = False) -> list[tuple[Array, ...]]:
        """For rows and then columns, the matrices of ↓ and of ↑, which deconvolves unless it is `nearest`."""

        def upsampling(axis: Axis) -> Array:
            if nearest:
                return np.eye(axis.coarse, dtype=np.float32)[None, axis.nearest()]
            return _deconvolving_matrix(axis, self.mtf).dense()

        return [(_downsampling_matrix(axis, self.mtf).dense(), upsampling(axis)) for axis in (self.rows, self.columns)]

    def for_pan(self) -> "Grids":
        """The same grids with the bands' mean blur, to treat the PAN as one more band."""
        return self if len(self.mtf) == 1 else Grids(self.rows, self.columns, (float(np.mean(self.mtf)),))

    def for_bands(self, bands: list[int]) -> "Grids":
        """The same grids with only these bands' blur."""
        return Grids(self.rows, self.columns, tuple(self.mtf[band] for band in bands)) if len(self.mtf) > 1 else self
