"""Finding the pixels that would distort a scene's statistics: hot ones, glints, and those of a saturated PAN."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unips.arrays import Array, Mask, median_of, pixels_under
from unips.imagery.nodata.gap_filling import dilate
from unips.imagery.scene import SceneWindow
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids
from unips.workers import SERIAL, Workers

# "A few" pixels are this share of the sample, or this many if that is more, but never more than the last share.
FEW_SHARE, FEW_PIXELS, MOST_SHARE = 0.005, 100, 0.05
EXCESS = 3  # An outlier is this many times as far out as all but those few.
SPILL = 2  # The blur and the vendor's resampling spread an outlier over so many MS pixels.
FEWEST_SATURATED, MOST_SATURATED_SHARE = 16, 0.4
BLINDING_SHARE = 0.1  # If this share of the PAN around an MS pixel is missing or saturated, it is not trusted at all.
TRUST_SIGMA = 1.0  # That share is taken in a Gaussian window of this sigma, in MS pixels.


def _far_out(sizes: Sequence[Array], masks: Sequence[Mask], workers: Workers) -> list[Mask]:
    """For each window [h,w]: where any channel's size is far past that channel's usual ones."""
    pieces = [pixels_under(size, mask) for size, mask in zip(sizes, masks, strict=True)]
    count = sum(piece.shape[1] for piece in pieces)
    rank = count - 1 - int(min(max(FEW_SHARE * count, FEW_PIXELS), MOST_SHARE * count))

    def usual_size(channel: int) -> np.float32:
        pooled = np.concatenate([piece[channel] for piece in pieces])
        pooled.partition(rank)
        return pooled[rank]

    usual = np.array(list((workers if len(sizes) > 1 else SERIAL).map(usual_size, range(len(sizes[0])))))[:, None, None]
    limits = np.where(usual > 0, EXCESS * usual, np.inf)  # In a flat image, those few are the only signal.
    return [np.asarray((size > limits).any(0)) & mask for size, mask in zip(sizes, masks, strict=True)]


def _hide(window: SceneWindow, hot: Mask) -> SceneWindow:
    if not hot.any():
        return window
    hot = dilate(hot, SPILL)
    fine = hot.take(window.grids.rows.nearest(), 0).take(window.grids.columns.nearest(), 1)
    return replace(window, ms=np.where(hot, np.nan, window.ms), pan=np.where(fine, np.nan, window.pan))


def hide_outliers(windows: Sequence[SceneWindow], workers: Workers = SERIAL) -> list[SceneWindow]:
    """The windows with their outliers missing from both images. Even one would dominate a sum of squares."""
    stacks = list(workers.map(lambda window: np.concatenate(window.filled[::2]), windows))
    masks = [np.asarray(~np.isnan(window.ms).all(0)) for window in windows]
    values = np.concatenate([pixels_under(stack, mask)[:, ::7] for stack, mask in zip(stacks, masks, strict=True)], 1)
    middle = median_of(values)[:, None, None]

    def sizes_in(stack: Array) -> tuple[Array, Array]:
        stack -= middle
        detail = laplacian(stack)
        return np.abs(stack, out=stack), np.abs(detail, out=detail)

    by_value, by_detail = (_far_out(each, masks, workers) for each in zip(*workers.map(sizes_in, stacks), strict=True))
    hidden = [_hide(window, a | b) for window, a, b in zip(windows, by_value, by_detail, strict=True)]
    return hidden if any(window.observed().any() for window in hidden) else list(windows)


def find_ceiling(windows: Sequence[SceneWindow]) -> float:
    """The value from which the PAN is saturated, or infinity. The windows' PAN must not have been resampled."""
    top = np.fmax.reduce([np.fmax.reduce(window.pan, None) for window in windows])
    if (saturated := sum(np.count_nonzero(window.pan == top) for window in windows)) < FEWEST_SATURATED:
        return math.inf
    values = np.concatenate([window.pan[~np.isnan(window.pan)] for window in windows])
    if saturated > MOST_SATURATED_SHARE * values.size:
        return math.inf
    # It is a little lower than the top, since resampling adds ripples.
    return float(top - 0.002 * (top - values.mean(dtype=np.float64)))


def pan_trust(blind: Mask, grids: Grids) -> Array | float:
    """How far the PAN is trusted at each MS pixel, from 0 to 1. `blind` [1,H,W] marks it as missing or saturated."""
    if not blind.any():
        return 1.0
    share = blur(grids.for_pan().downsample(blind.astype(np.float32)), TRUST_SIGMA)
    return (1 - share / np.float32(BLINDING_SHARE)).clip(0, 1)
