"""Fitting one window: the offset and the blur at which the MS's detail best explains the PAN's.

Lengths are in MS pixels. An offset is how far the PAN must move, down and right, to lie on the MS.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import TypeVar, cast

import numpy as np

from unips.arrays import Array, Mask, Points, pixels_under
from unips.cpu_kernels import planar
from unips.imagery.nodata.gap_filling import erode
from unips.imagery.scene import SceneWindow
from unips.resampling.banded import apply
from unips.resampling.filters import blur, gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.mtf import DEFAULT_MTF, mtf_gain, mtf_sigma

DETAIL = 1.5  # The Gaussian high-pass filter that extracts detail has this sigma.
MARGIN = 3  # Edges and gaps coincide in both images and would pull the offset to 0, so this margin is ignored.
FEWEST_PIXELS = 150
MOST_BANDS = 8
MOST_TAPS = 512  # The native kernel takes no wider Gaussian.
LOWEST_GAIN, HIGHEST_GAIN = 0.01, 0.9
MOST_ITERATIONS = 10
FINITE_DIFFERENCE = 0.02  # The Jacobian is estimated with this step.
LONGEST_STEPS = np.array([0.5, 0.5, 0.15])  # These limit one step down, to the right, and in the blur's sigma.
CONVERGED = 0.005  # Iteration stops at a step this small.
LEAST_FIT_FOR_GAIN = 0.6  # Below this R², a wider blur wins only because coarse detail correlates better.

Result = TypeVar("Result")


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
    moments = bands @ bands.T
    lengths = np.maximum(np.sqrt(moments.diagonal()), 1e-150)[:, None]
    powers, axes = np.linalg.eigh(moments / (lengths * lengths.T))
    kept = np.flatnonzero(powers > 1e-8)[::-1]
    return ((axes[:, kept] / (lengths * np.sqrt(powers[kept]))).T @ bands).T


def _shifted(mask: Mask, offset: Points) -> Mask:
    """The mask shifted by the nearest whole number of pixels, and padded with False."""
    down, right = np.rint(offset).astype(int)
    if not (reach := max(abs(down), abs(right))):
        return mask
    padded = np.pad(mask, reach)
    return padded[reach - down :, reach - right :][: mask.shape[0], : mask.shape[1]]


def _sense_in_numpy(pan: Array, grids: Grids, offset: Points, sigma: float, detail_sigma: float) -> Array:
    rows, columns = (
        gaussian_matrix(axis.centres() - distance * axis.ratio, axis.fine, sigma * axis.ratio)
        for axis, distance in zip((grids.rows, grids.columns), offset, strict=True)
    )
    image = apply(rows, pan, columns)
    return detail_of(image, detail_sigma) if detail_sigma else image


def _sense_in_kernel(pan: Array, grids: Grids, offset: Points, sigma: float, detail_sigma: float) -> Array:
    rows, columns = grids.rows, grids.columns
    axes = [
        (axis.origin + (0.5 - distance) * axis.ratio - 0.5, axis.ratio, sigma * axis.ratio)
        for axis, distance in zip((rows, columns), offset.tolist(), strict=True)
    ]
    result = np.empty((1, rows.coarse, columns.coarse), np.float32)
    scratch = np.empty((2, rows.coarse, max(columns.fine, columns.coarse)), np.float32)
    sizes = rows.fine, columns.fine, rows.coarse, columns.coarse
    pan = planar.checked(pan, 1, *sizes[:2])
    planar.run("sense_pan", result, pan, scratch, *sizes, np.array(axes, np.float32), float(detail_sigma))
    return result


@dataclass(frozen=True)
class Patch:
    """A gap-filled window: `ms` [B,h,w] and `pan` [1,H,W]. `valid` [h,w] is where both have data."""

    ms: Array
    pan: Array
    grids: Grids
    valid: Mask
    selected: Mask | None = None  # [h,w]: if given, only these pixels are measured
    _kept: dict[Hashable, object] = field(default_factory=dict)

    @classmethod
    def of(cls, window: SceneWindow, most_bands: int = MOST_BANDS) -> "Patch":
        """Keep at most `most_bands` of the window's bands, evenly spaced."""
        window = window.bands(list(range(0, len(window.ms), -(-len(window.ms) // most_bands))))
        ms, pan = window.filled[:2] if window.has_gaps else (window.ms, window.pan)
        observed = window.observed()
        present = observed.any((1, 2))  # a band with no valid pixel must not void the others
        return cls(ms, pan, window.grids, np.asarray(observed[present].all(0) & present.any()))

    def with_band(self, band: int) -> "Patch":
        return replace(self, ms=self.ms[band : band + 1], _kept={})

    def remembered(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """What depends only on the two images is computed once, for this patch and its copies with other masks."""
        if key not in self._kept:
            self._kept[key] = compute()
        return cast(Result, self._kept[key])

    def ms_detail(self, sigma: float = DETAIL) -> Array:
        return self.remembered(("detail", sigma), lambda: detail_of(self.ms, sigma))

    def downsampled_pan(self, offset: Points, sigma: float, detail_sigma: float = 0.0) -> Array:
        """[1,h,w]: the PAN as the MS would see it, shifted by `offset` and blurred by `sigma`; or its detail."""
        pan = self.remembered("levelled", lambda: self.pan - self.pan[0, 0, 0])
        in_kernel = planar.has_kernels() and 10 * max(sigma * self.grids.ratio, detail_sigma) + 2 <= MOST_TAPS
        return (_sense_in_kernel if in_kernel else _sense_in_numpy)(pan, self.grids, offset, sigma, detail_sigma)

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
    basis, places = detail_basis(pixels_under(patch.ms_detail(), usable)), np.flatnonzero(usable)
    guess = np.append(start, mtf_sigma(1, gain))
    lowest = np.append(start - 1.5, mtf_sigma(1, HIGHEST_GAIN))
    highest = np.append(start + 1.5, mtf_sigma(1, LOWEST_GAIN))
    nudges, columns = FINITE_DIFFERENCE * np.eye(4, 3, -1), np.empty((4, pixels))  # The PAN, and then its Jacobian.
    for _ in range(MOST_ITERATIONS):
        for column, nudged in zip(columns, guess + nudges, strict=True):
            column[:] = patch.downsampled_pan(nudged[:2], nudged[2], DETAIL).take(places)
        if not columns[0].any() or not basis.size:
            return None
        columns[1:] -= columns[0]
        scales = np.array([1, *[1 / FINITE_DIFFERENCE] * 3])[:, None]
        moments, on_basis = scales * scales.T * (columns @ columns.T), scales * (columns @ basis)
        # R² does not depend on the PAN's scale, so the Jacobian loses its parts along the PAN and the basis.
        across_pan = np.column_stack([-moments[0, 1:] / moments[0, 0], np.eye(3)])
        left = across_pan @ (moments - on_basis @ on_basis.T)
        normal = left @ across_pan.T
        damping = 1e-3 * normal.trace() + 1e-300  # Stripes leave the offset along them undetermined.
        step = -np.linalg.solve(normal + damping * np.eye(3), left[:, 0])
        previous, guess = guess, np.clip(guess + step.clip(-LONGEST_STEPS, LONGEST_STEPS), lowest, highest)
        if np.abs(guess - previous).max() < CONVERGED:
            break
    explained = np.square(on_basis[0]).sum() / moments[0, 0]
    return Match(guess[:2], mtf_gain(guess[2]), float(explained - basis.shape[1] / pixels), pixels)
