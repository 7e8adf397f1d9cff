"""Finding the pixels that would distort a scene's statistics: hot ones, glints, and those of a saturated PAN."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unips.arrays import Array, Mask, pixels_under
from unips.imagery.nodata.gap_filling import dilate
from unips.imagery.scene import SceneWindow
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids

# "A few" pixels are this share of the sample, or this many if that is more, but never more than the last share.
FEW_SHARE, FEW_PIXELS, MOST_SHARE = 0.005, 100, 0.05
EXCESS = 3  # An outlier is this many times as far out as all but those few.
SPILL = 2  # The blur and the vendor's resampling spread an outlier over so many MS pixels.
FEWEST_SATURATED, MOST_SATURATED_SHARE = 16, 0.4
BLINDING_SHARE = 0.1  # If this share of the PAN around an MS pixel is missing or saturated, it is not trusted at all.
TRUST_SIGMA = 1.0  # That share is taken in a Gaussian window of this sigma, in MS pixels.


def _far_out(sizes: Sequence[Array], masks: Sequence[Mask]) -> list[Mask]:
    """For each window [h,w]: where any channel's size is far past that channel's usual ones."""
    pooled = np.concatenate([pixels_under(size, mask) for size, mask in zip(sizes, masks, strict=True)], 1)
    count = pooled.shape[1]
    few = int(min(max(FEW_SHARE * count, FEW_PIXELS), MOST_SHARE * count))
    usual = np.partition(pooled, count - 1 - few, 1)[:, count - 1 - few, None, None]
    limits = np.where(usual > 0, EXCESS * usual, np.inf)  # In a flat image, those few are the only signal.
    return [np.asarray((size > limits).any(0)) & mask for size, mask in zip(sizes, masks, strict=True)]


def _hide(window: SceneWindow, hot: Mask) -> SceneWindow:
    if not hot.any():
        return window
    hot = dilate(hot, SPILL)
    fine = hot.take(window.grids.rows.nearest(), 0).take(window.grids.columns.nearest(), 1)
    return replace(window, ms=np.where(hot, np.nan, window.ms), pan=np.where(fine, np.nan, window.pan))


def hide_outliers(windows: Sequence[SceneWindow]) -> list[SceneWindow]:
    """The windows with their outliers missing from both images. Even one would dominate a sum of squares."""
    stacks, masks = [], []
    for window in windows:
        ms, _, downsampled_pan = window.filled
        stacks.append(np.concatenate([ms, downsampled_pan]))
        masks.append(np.asarray(~np.isnan(window.ms).all(0)))
    values = np.concatenate([pixels_under(stack, mask)[:, ::7] for stack, mask in zip(stacks, masks, strict=True)], 1)
    middle = np.median(values, 1)[:, None, None]
    by_value = _far_out([np.abs(stack - middle) for stack in stacks], masks)
    by_detail = _far_out([np.abs(laplacian(stack - middle)) for stack in stacks], masks)
    hidden = [_hide(window, a | b) for window, a, b in zip(windows, by_value, by_detail, strict=True)]
    return hidden if any(window.observed().any() for window in hidden) else list(windows)


def find_ceiling(windows: Sequence[SceneWindow]) -> float:
    """The value from which the PAN is saturated, or infinity. The windows' PAN must not have been resampled."""
    values = np.concatenate([window.pan[~np.isnan(window.pan)] for window in windows])
    if not values.size:
        return math.inf
    top = values.max()
    if not FEWEST_SATURATED <= np.count_nonzero(values == top) <= MOST_SATURATED_SHARE * values.size:
        return math.inf
    return float(
        top - 0.002 * (top - values.mean(dtype=np.float64))
    )  # It is a little lower, since resampling adds ripples.


def pan_trust(blind: Mask, grids: Grids) -> Array | float:
    """How far the PAN is trusted at each MS pixel, from 0 to 1. `blind` [1,H,W] marks it as missing or saturated."""
    if not blind.any():
        return 1.0
    share = blur(grids.for_pan().downsample(blind.astype(np.float32)), TRUST_SIGMA)
    return (1 - share / np.float32(BLINDING_SHARE)).clip(0, 1)
