"""Fitting one window: the shift and the blur at which the MS's detail best explains the PAN's.

Lengths are in MS pixels. A shift is how far the PAN must move, down and right, to lie on the MS.
"""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Mask, Points
from unips.imagery.nodata.gap_filling import erode
from unips.imagery.scene import Window
from unips.resampling.banded import apply
from unips.resampling.filters import blur, gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.mtf import DEFAULT_MTF, mtf_gain, mtf_sigma

DETAIL = 1.5  # the deviation of the blur that detail is taken from
MARGIN = 3  # left out beside edges and gaps. Gaps lie alike in both images, and would vote for no shift
FEWEST_PIXELS = 150
MOST_BANDS = 8
LOWEST_GAIN, HIGHEST_GAIN = 0.01, 0.9
ROUNDS = 10
NUDGE = 0.02
LONGEST_STEPS = np.array([0.5, 0.5, 0.15])  # down, right, and the blur's deviation
SETTLED = 0.005
LEAST_FIT_FOR_GAIN = 0.6  # below this, a wider blur wins only because coarse detail correlates better


@dataclass(frozen=True)
class Match:
    offset: Points
    gain: float  # the blur's, at the MS's Nyquist frequency
    fit: float  # R², less what as many bands of noise would score
    pixels: int


def detail_of(image: Array) -> Array:
    level = image - image[:, :1, :1]  # so that a constant band has exactly none
    return level - blur(level, DETAIL)


def detail_basis(detail: Array) -> Points:
    """Orthonormal columns that span the bands' detail, [B,pixels], the commonest pattern first."""
    bands = detail.astype(np.float64)
    bands /= np.maximum(np.linalg.norm(bands, axis=1, keepdims=True), 1e-300)
    powers, axes = np.linalg.eigh(bands @ bands.T)
    kept = np.flatnonzero(powers > 1e-8)[::-1]
    return bands.T @ (axes[:, kept] / np.sqrt(powers[kept]))


def _moved(mask: Mask, offset: Points) -> Mask:
    """The mask moved by the nearest whole pixels, with False where it leaves nothing."""
    down, right = np.rint(offset).astype(int)
    reach = max(abs(down), abs(right))
    padded = np.pad(mask, reach)
    return padded[reach - down :, reach - right :][: mask.shape[0], : mask.shape[1]]


@dataclass(frozen=True)
class Patch:
    """A window with its gaps painted over: `ms` [B,h,w] and `pan` [1,H,W]. `valid` [h,w] is where both were seen."""

    ms: Array
    pan: Array
    grids: Grids
    valid: Mask

    @classmethod
    def of(cls, window: Window) -> "Patch":
        """With a few of the window's bands, spread over them all."""
        window = window.bands(slice(None, None, -(-len(window.ms) // MOST_BANDS)))
        (ms, pan, _), observed = window.gap_filled(), window.observed()
        present = observed.any((1, 2))  # a band with no valid pixel must not void the others
        return cls(ms, pan, window.grids, np.asarray(observed[present].all(0) & present.any()))

    def downsampled_pan(self, offset: Points, sigma: float) -> Array:
        """[1,h,w]: the PAN as the MS would see it, if moved by `offset` and blurred by `sigma`."""
        rows, columns = (
            gaussian_matrix(axis.centres() - distance * axis.ratio, axis.fine, sigma * axis.ratio)
            for axis, distance in zip((self.grids.rows, self.grids.columns), offset, strict=True)
        )
        pan = self.pan - self.pan[0, 0, 0]
        # Cutting a matrix into bands repays its cost only on a large window.
        return apply(rows, pan, columns) if pan.size > 512**2 else rows @ pan @ columns.T

    def clear_places(self, offset: Points) -> Mask:
        return erode(self.valid & _moved(self.valid, offset), MARGIN)


def match(patch: Patch, start: Points, gain: float = DEFAULT_MTF) -> Match | None:
    """The best fit within a pixel and a half of `start`, by Gauss-Newton. None if the window holds too little."""
    places = patch.clear_places(start)
    pixels = int(places.sum())
    if pixels < FEWEST_PIXELS:
        return None
    basis = detail_basis(detail_of(patch.ms)[:, places])

    def pan_detail(guess: Points) -> Points:
        return detail_of(patch.downsampled_pan(guess[:2], guess[2]))[0, places].astype(np.float64)

    guess = np.append(start, mtf_sigma(1, gain))
    lowest = np.append(start - 1.5, mtf_sigma(1, HIGHEST_GAIN))
    highest = np.append(start + 1.5, mtf_sigma(1, LOWEST_GAIN))
    for _ in range(ROUNDS):
        pan = pan_detail(guess)
        if not pan.any() or not basis.size:
            return None
        jacobian = np.stack([(pan_detail(guess + nudge) - pan) / NUDGE for nudge in NUDGE * np.eye(3)], 1)
        jacobian -= np.outer(pan, pan @ jacobian) / (pan @ pan)  # R² does not care for the PAN's scale
        jacobian -= basis @ (basis.T @ jacobian)
        normal = jacobian.T @ jacobian
        damping = 1e-3 * normal.trace() + 1e-300  # along stripes, nothing else would hold the shift
        step = -np.linalg.solve(normal + damping * np.eye(3), jacobian.T @ pan)
        previous, guess = guess, np.clip(guess + step.clip(-LONGEST_STEPS, LONGEST_STEPS), lowest, highest)
        if np.abs(guess - previous).max() < SETTLED:
            break
    explained = np.square(pan @ basis).sum() / (pan @ pan)
    return Match(guess[:2], mtf_gain(guess[2]), float(explained - basis.shape[1] / pixels), pixels)
