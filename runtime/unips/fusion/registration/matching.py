"""Fitting one window: the offset and the blur at which the MS's detail best explains the PAN's.

Lengths are in MS pixels. An offset is how far the PAN must move, down and right, to lie on the MS.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from unips.arrays import Array, Mask, Points
from unips.imagery.nodata.gap_filling import erode
from unips.imagery.scene import SceneWindow
from unips.resampling.axis import Axis
from unips.resampling.banded import Banded, Separable
from unips.resampling.filters import blur, gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.mtf import DEFAULT_MTF, mtf_gain, mtf_sigma

DETAIL = 1.5  # The Gaussian high-pass filter that extracts detail has this sigma.
MARGIN = 3  # Edges and gaps coincide in both images and would pull the offset to 0, so this margin is ignored.
FEWEST_PIXELS = 150
MOST_BANDS = 8
LOWEST_GAIN, HIGHEST_GAIN = 0.01, 0.9
MOST_ITERATIONS = 10
FINITE_DIFFERENCE = 0.02  # The Jacobian is estimated with this step.
LONGEST_STEPS = np.array([0.5, 0.5, 0.15])  # These limit one step down, to the right, and in the blur's sigma.
CONVERGED = 0.005  # Iteration stops at a step this small.
LEAST_FIT_FOR_GAIN = 0.6  # Below this R², a wider blur wins only because coarse detail correlates better.


@dataclass(frozen=True)
class Match:
    """One window's result, from so many `pixels` of the MS."""

    offset: Points
    gain: float  # the MTF gain at the MS's Nyquist frequency
    fit: float  # R², minus what as many bands of noise would score
    pixels: int


def detail_of(image: Array, sigma: float = DETAIL) -> Array:
    """High-pass filter [B,h,w]."""
    level = image - image[:, :1, :1]  # so that a constant band has exactly none
    return level - blur(level, sigma)


def detail_basis(detail: Array) -> Points:
    """Orthonormal columns that span the bands' detail, [B,pixels], the first principal component first."""
    bands = detail.astype(np.float64)
    bands /= np.maximum(np.linalg.norm(bands, axis=1, keepdims=True), 1e-300)
    powers, axes = np.linalg.eigh(bands @ bands.T)
    kept = np.flatnonzero(powers > 1e-8)[::-1]
    return bands.T @ (axes[:, kept] / np.sqrt(powers[kept]))


def _shifted(mask: Mask, offset: Points) -> Mask:
    """The mask shifted by the nearest whole number of pixels, and padded with False."""
    down, right = np.rint(offset).astype(int)
    reach = max(abs(down), abs(right))
    padded = np.pad(mask, reach)
    return padded[reach - down :, reach - right :][: mask.shape[0], : mask.shape[1]]


def _sensor_matrix(axis: Axis, distance: float, sigma: float) -> Array:
    """Downsamples the PAN along one axis, after a shift by `distance` and a blur by `sigma`."""
    return gaussian_matrix(axis.centres() - distance * axis.ratio, axis.fine, sigma * axis.ratio)


@lru_cache(maxsize=32)
def _banded_sensor(axis: Axis, distance: float, sigma: float) -> Banded:
    return Banded(_sensor_matrix(axis, distance, sigma))


@dataclass(frozen=True)
class Patch:
    """A gap-filled window: `ms` [B,h,w] and `pan` [1,H,W]. `valid` [h,w] is where both have data."""

    ms: Array
    pan: Array
    grids: Grids
    valid: Mask
    selected: Mask | None = None  # [h,w]: if given, only these pixels are measured

    @classmethod
    def of(cls, window: SceneWindow, most_bands: int = MOST_BANDS) -> "Patch":
        """Keep at most `most_bands` of the window's bands, evenly spaced."""
        window = window.bands(list(range(0, len(window.ms), -(-len(window.ms) // most_bands))))
        ms, pan = window.filled[:2] if window.has_gaps else (window.ms, window.pan)
        observed = window.observed()
        present = observed.any((1, 2))  # a band with no valid pixel must not void the others
        return cls(ms, pan, window.grids, np.asarray(observed[present].all(0) & present.any()))

    def downsampled_pan(self, offset: Points, sigma: float) -> Array:
        """[1,h,w]: the PAN as the MS would see it, if shifted by `offset` and blurred by `sigma`."""
        pan, places = self.pan - self.pan[0, 0, 0], zip((self.grids.rows, self.grids.columns), offset, strict=True)
        if pan.size > 512**2:  # Building a banded matrix is worth its cost only for a large window.
            return Separable(*(_banded_sensor(axis, float(distance), float(sigma)) for axis, distance in places))(pan)
        rows, columns = (_sensor_matrix(axis, distance, sigma) for axis, distance in places)
        return rows @ pan @ columns.T

    def usable_pixels(self, offset: Points) -> Mask:
        """[h,w]: the pixels that are away from edges and gaps, both before and after a shift by `offset`."""
        usable = erode(self.valid & _shifted(self.valid, offset), MARGIN)
        return usable if self.selected is None else usable & self.selected


def match(patch: Patch, start: Points, gain: float = DEFAULT_MTF) -> Match | None:
    """The best fit within a pixel and a half of `start`, by Gauss-Newton. None if the window holds too little."""
    usable = patch.usable_pixels(start)
    pixels = int(usable.sum())
    if pixels < FEWEST_PIXELS:
        return None
    basis = detail_basis(detail_of(patch.ms)[:, usable])

    def pan_detail(guess: Points) -> Points:
        return detail_of(patch.downsampled_pan(guess[:2], guess[2]))[0, usable].astype(np.float64)

    guess = np.append(start, mtf_sigma(1, gain))
    lowest = np.append(start - 1.5, mtf_sigma(1, HIGHEST_GAIN))
    highest = np.append(start + 1.5, mtf_sigma(1, LOWEST_GAIN))
    for _ in range(MOST_ITERATIONS):
        pan = pan_detail(guess)
        if not pan.any() or not basis.size:
            return None
        nudges = FINITE_DIFFERENCE * np.eye(3)
        jacobian = np.stack([(pan_detail(guess + nudge) - pan) / FINITE_DIFFERENCE for nudge in nudges], 1)
        jacobian -= np.outer(pan, pan @ jacobian) / (pan @ pan)  # R² does not depend on the PAN's scale
        jacobian -= basis @ (basis.T @ jacobian)
        normal = jacobian.T @ jacobian
        damping = 1e-3 * normal.trace() + 1e-300  # stripes leave the offset along them undetermined
        step = -np.linalg.solve(normal + damping * np.eye(3), jacobian.T @ pan)
        previous, guess = guess, np.clip(guess + step.clip(-LONGEST_STEPS, LONGEST_STEPS), lowest, highest)
        if np.abs(guess - previous).max() < CONVERGED:
            break
    explained = np.square(pan @ basis).sum() / (pan @ pan)
    return Match(guess[:2], mtf_gain(guess[2]), float(explained - basis.shape[1] / pixels), pixels)
