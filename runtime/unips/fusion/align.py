"""Measuring how far the PAN lies from the MS: the shift at which the MS's detail best explains the PAN's."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.fusion.cues import laplacian
from unips.imagery.missing import grow
from unips.imagery.resample import apply, gaussian_matrix, mtf_sigma
from unips.imagery.scene import Shift, Window

REACH = 3  # whole MS pixels searched each way; refining adds up to one more
SMALLEST_SHIFT = 0.15  # PAN pixels. Less is within the estimate's error, and not worth resampling for
LEAST_FIT = 0.3  # R² below which a window has too little shared texture to tell
FEWEST_PIXELS = 150
MOST_WINDOWS = 25
MOST_BANDS = 8

Vector = NDArray[np.float64]


class _Matcher:
    """Compares one window's images at the given `places` among its MS pixels."""

    def __init__(self, window: Window, places: tuple[NDArray[np.intp], ...]) -> None:
        ms, pan, _ = window.painted()
        self.places, self.pan, self.grids = places, pan - pan.mean(), window.grids.for_pan()
        self.ratios = np.array([self.grids.rows.ratio, self.grids.columns.ratio])
        detail = laplacian(ms[:: -(-len(ms) // MOST_BANDS)])[:, places[0], places[1]].astype(np.float64)
        detail /= np.maximum(np.linalg.norm(detail, axis=1, keepdims=True), 1e-300)
        basis, strengths, _ = np.linalg.svd(detail.T, full_matrices=False)
        self.basis = basis[:, strengths > 1e-4]

    def _pan_detail(self, shift: Vector) -> Array:
        rows, columns = (
            gaussian_matrix(axis.centres() - move, axis.fine, mtf_sigma(axis.ratio, self.grids.mtf[0]))
            for axis, move in zip((self.grids.rows, self.grids.columns), shift, strict=True)
        )
        return laplacian(apply(rows, self.pan, columns))[0]

    def _at(self, shift: Vector) -> Vector:
        return self._pan_detail(shift)[self.places].astype(np.float64)

    def _fit(self, pan: Vector) -> float:
        """R², less what as many bands of noise would score."""
        return float(np.square(pan @ self.basis).sum() / max(pan @ pan, 1e-300)) - self.basis.shape[1] / len(pan)

    def _search(self) -> Vector:
        still, (y, x) = self._pan_detail(np.zeros(2)).astype(np.float64), self.places
        # Along stripes or in a repeating pattern, a longer move has to fit clearly better.
        moves = np.array(list(product(range(-REACH, REACH + 1), repeat=2)))
        fits = np.array([self._fit(still[y - down, x - right]) for down, right in moves])
        return self.ratios * moves[np.argmax((fits + 0.1) * 0.97 ** np.linalg.norm(moves, axis=1))]

    def measure(self) -> Vector | None:
        shift = start = self._search()
        for _ in range(8):  # Gauss-Newton on what the MS leaves unexplained
            pan = self._at(shift)
            if not pan.any():
                return None
            slopes = np.stack(
                [(self._at(shift + nudge) - pan) / nudge.sum() for nudge in np.diag(0.02 * self.ratios)], 1
            )
            slopes -= np.outer(pan, pan @ slopes) / (pan @ pan)  # R² does not care for the PAN's scale
            slopes -= self.basis @ (self.basis.T @ slopes)
            normal = slopes.T @ slopes
            move = -np.linalg.solve(normal + (1e-3 * normal.trace() + 1e-300) * np.eye(2), slopes.T @ pan)
            shift = np.clip(
                shift + move.clip(-self.ratios / 2, self.ratios / 2), start - self.ratios, start + self.ratios
            )
            if np.abs(move).max() < 0.02:
                break
        return shift if self._fit(pan) >= LEAST_FIT else None


def _clear_places(window: Window) -> tuple[NDArray[np.intp], ...]:
    """The MS pixels well away from edges and gaps. Gaps lie alike in both images, and would vote for no shift."""
    observed = window.observed()
    unusable = ~observed[observed.any((1, 2))].all(0) | ~observed.any()
    return np.nonzero(~grow(np.pad(unusable, 1, constant_values=True), REACH)[1:-1, 1:-1])


def measure_shift(windows: Sequence[Window]) -> Shift | None:
    """How to move the PAN onto the MS, or None if the images hold too little to tell.

    Each window is measured alone and the median wins, because clouds have parallax of their own,
    and their contrast would outweigh the ground's in one pooled fit.
    """
    shifts, weights = [], []
    for window in windows[:: -(-len(windows) // MOST_WINDOWS)]:
        places = _clear_places(window)
        if places[0].size >= FEWEST_PIXELS and (shift := _Matcher(window, places).measure()) is not None:
            shifts.append(shift)
            weights.append(-(-places[0].size // FEWEST_PIXELS))
    if not shifts:
        return None
    down, right = np.median(np.repeat(shifts, weights, 0), 0).round(2).tolist()
    return (down, right) if np.hypot(down, right) >= SMALLEST_SHIFT else (0, 0)
