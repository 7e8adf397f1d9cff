"""Measuring the haze: the light that reaches a sensor even from black ground."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, pixels_under
from unips.fusion.statistics.radiometry import Radiometry, Sample

DARKEST = 0.1  # This percentile of a band is taken for its dark objects.
MARGIN = 0.08  # The haze lies below them by at least this share of their distance from the median.
LEAST_SPAN = 5  # A span is at least so many of its band's usual steps, or a mostly dark band would dominate.
MOST_PIXELS = 40_000  # The percentiles are taken from about so many pixels.


@dataclass(frozen=True)
class Haze:
    """Each band's value on ground that gives no light, and the span up to its mean. A constant band has none."""

    levels: Array
    spans: Array


def _low_and_median(pieces: Sequence[Array]) -> tuple[Array, Array]:
    """Two percentiles of each row of the `pieces` [C,N], which may have NaN."""
    step = sum(piece.shape[1] for piece in pieces) // MOST_PIXELS | 1
    values = np.concatenate([piece[:, ::step] for piece in pieces], 1)
    values = np.sort(pixels_under(values, ~np.isnan(values[0])), 1)
    if not values.size:
        return np.zeros(len(values), np.float32), np.zeros(len(values), np.float32)
    return values[:, int(DARKEST / 100 * values.shape[1])], values[:, values.shape[1] // 2]


def measure_haze(samples: Sequence[Sample], pans: Sequence[Array], radiometry: Radiometry, black_levels: Array) -> Haze:
    """By dark-object subtraction. The sharp `pans` tell how much darker those objects are than the MS can show."""
    low, median = _low_and_median([pixels_under(np.concatenate([s.ms, s.pan]), s.valid) for s in samples])
    sharp_low, depth = _low_and_median([pan.reshape(1, -1) for pan in pans])[0].item(), median - low
    further = np.clip((low[-1] - sharp_low) / depth[-1], 0, 10) if depth[-1] > 0 else 0
    levels = np.fmax(low[:-1] - (further + MARGIN) * depth[:-1], np.minimum(black_levels, low[:-1]))
    spans = np.maximum(radiometry.mean - levels, LEAST_SPAN * radiometry.spread) * (radiometry.spread > 0)
    return Haze(levels.astype(np.float32), spans.astype(np.float32))
