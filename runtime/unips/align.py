"""Measuring how far the PAN lies from the MS: the shift at which the MS's detail best explains the PAN's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from unips.guide import laplacian
from unips.missing import grow
from unips.resample import Array, Grids
from unips.scene import Shift, Window

REACH = 3  # whole MS pixels searched each way; refining adds up to one more
SMALLEST_SHIFT = 0.15  # PAN pixels. Less is within the estimate's error, and not worth resampling for
LEAST_FIT = 0.3  # R² below which the images share too little texture to tell
FEWEST_PIXELS = 150
MOST_PIXELS = 40_000
MOST_BANDS = 8


@dataclass(frozen=True)
class _Piece:
    pan: Array
    grids: Grids
    places: tuple[NDArray[np.intp], ...]  # the MS pixels to compare at
    detail: Array  # the MS's there, [bands,count]

    def pan_detail(self, shift: NDArray[np.float64]) -> Array:
        """The detail of the moved and reduced PAN, [h,w]."""
        axes = self.grids.rows, self.grids.columns
        rows, columns = (replace(axis, origin=axis.origin - move) for axis, move in zip(axes, shift, strict=True))
        return laplacian(Grids(rows, columns, self.grids.mtf).reduce(self.pan))[0]


def _pieces(windows: Sequence[Window]) -> list[_Piece]:
    """The windows with the most texture, up to a budget of pixels."""
    pieces = []
    for window in windows:
        observed = window.observed()
        usable = observed[observed.any((1, 2))].all(0) & observed.any()
        margin = REACH + 1 if min(usable.shape) > 24 else REACH
        # Gaps lie at the same place in both images, and would vote for no shift.
        places = np.nonzero(~grow(np.pad(~usable, 1, constant_values=True), margin)[1:-1, 1:-1])
        if places[0].size:
            ms, pan, _ = window.painted()
            bands = ms[:: -(-len(ms) // MOST_BANDS)]
            pieces.append(_Piece(pan - pan.mean(), window.grids.for_pan(), places, laplacian(bands)[:, *places]))
    pieces.sort(key=lambda piece: -np.abs(np.diff(piece.pan[0, ::4])).sum())
    before = np.cumsum([0] + [piece.detail.shape[1] for piece in pieces])
    return [piece for piece, count in zip(pieces, before, strict=False) if count < MOST_PIXELS]


def measure_shift(windows: Sequence[Window]) -> tuple[Shift, bool]:
    """How to move the PAN onto the MS, and whether the images held enough to tell."""
    pieces = _pieces(windows)
    if sum(piece.detail.shape[1] for piece in pieces) < FEWEST_PIXELS:
        return (0, 0), False
    detail = np.concatenate([piece.detail for piece in pieces], 1, dtype=np.float64)
    detail /= np.maximum(np.linalg.norm(detail, axis=1, keepdims=True), 1e-300)
    basis, strengths, _ = np.linalg.svd(detail.T, full_matrices=False)
    basis = basis[:, strengths > 1e-4]
    ratios = np.array([pieces[0].grids.rows.ratio, pieces[0].grids.columns.ratio])

    def gather(images: list[Array], dy: int = 0, dx: int = 0) -> NDArray[np.float64]:
        parts = [image[p.places[0] - dy, p.places[1] - dx] for p, image in zip(pieces, images, strict=True)]
        return np.concatenate(parts, dtype=np.float64)

    def at(shift: NDArray[np.float64]) -> NDArray[np.float64]:
        return gather([piece.pan_detail(shift) for piece in pieces])

    def fit(pan: NDArray[np.float64]) -> float:
        return float(np.square(pan @ basis).sum() / max(pan @ pan, 1e-300))

    still = [piece.pan_detail(np.zeros(2)) for piece in pieces]
    if not basis.size or not gather(still).any():
        return (0, 0), False
    # Sorted so that, along stripes or in a repeating pattern, a longer move has to fit clearly better.
    moves = sorted(product(range(-REACH, REACH + 1), repeat=2), key=lambda move: np.hypot(*move))
    start = ratios * max(moves, key=lambda move: fit(gather(still, *move)) * 0.97 ** np.hypot(*move))

    shift = start
    for _ in range(6):  # Gauss-Newton on what the MS leaves unexplained
        pan, nudges = at(shift), np.diag(0.05 * ratios)
        slopes = np.stack([(at(shift + nudge) - pan) / nudge.sum() for nudge in nudges], 1)
        slopes -= np.outer(pan, pan @ slopes) / (pan @ pan)  # R² does not care for the PAN's scale
        slopes -= basis @ (basis.T @ slopes)
        normal = slopes.T @ slopes
        move = -np.linalg.solve(normal + (1e-3 * normal.trace() + 1e-300) * np.eye(2), slopes.T @ pan)
        shift = np.clip(shift + move.clip(-ratios / 2, ratios / 2), start - ratios, start + ratios)
        if np.abs(move).max() < 0.01:
            break
    best = fit(at(shift))
    if best < LEAST_FIT + basis.shape[1] / len(basis):
        return (0, 0), False
    if best <= fit(gather(still)) or np.hypot(*shift) < SMALLEST_SHIFT:
        return (0, 0), True
    return (round(float(shift[0]), 2), round(float(shift[1]), 2)), True
