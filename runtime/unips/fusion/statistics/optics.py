"""How far an MS and its PAN agree, and so how much of the MS's finest pattern is ground.

A PAN that is reduced by the MS's blur should be a mix of the MS's bands. Two things spoil that. Light that only the
PAN sees spoils it at every scale. What the MS's sensor and vendor add (noise, aliasing, resampling, sharpening, bands
that lie apart) spoils it at the finest scale alone. Trained weights depend on every constant here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.fusion.statistics.radiometry import Sample
from unips.imagery.nodata.gap_filling import erode
from unips.resampling.filters import blur
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_sigma

# Each scale is the difference of two blurs, whose deviations are in MS pixels.
FINE_SCALE, COARSE_SCALE = (0.0, 0.6), (1.2, 2.4)
MARGIN = 2  # MS pixels left out beside edges and gaps
PIXELS_A_PATTERN = 40  # a small scene uses only the bands' commonest patterns, for all could explain anything
# Through a perfect sensor the fine scale still fits a little worse: by this many times `unseen`, up to this much.
NATURAL_GROWTH, MOST_NATURAL = 1.5, 0.02
TYPICAL_ADDED = 0.08
SLIGHT_ADDED = 0.005  # at this much, half of the disagreement is repaired
MUCH_UNSEEN = 0.06  # and at this much, the PAN's word on the intensity counts for half


@dataclass(frozen=True)
class Agreement:
    """Shares of the reduced PAN's detail that the bands do not explain. The defaults are those of a usual sensor."""

    added: float = TYPICAL_ADDED  # at the fine scale, because of the MS's sensor and vendor
    unseen: float = 0.01  # at the coarse scale, because the PAN sees other light

    @property
    def strength(self) -> float:
        """From 0 to 1: how much of the intensity's finest detail is taken from the PAN."""
        return self.added / (self.added + SLIGHT_ADDED) / (1 + (self.unseen / MUCH_UNSEEN) ** 2)

    @property
    def damping(self) -> float:
        """From 0 to 0.6: how much is held back of the finest colour that the PAN does not confirm."""
        return min(0.5 * self.added / TYPICAL_ADDED, 0.6)


def _unexplained(samples: Sequence[Sample], scale: tuple[float, float]) -> float | None:
    """1 − R² of the PAN's detail at this scale on the bands', or None if there is too little to go by."""
    bands = len(samples[0].ms)
    moments, pixels = np.zeros((bands + 1, bands + 1)), 0
    for sample in samples:
        stack = np.concatenate([sample.ms, sample.pan])
        stack -= stack[:, :1, :1]  # so that a constant band has exactly no detail
        detail = blur(stack, scale[0]) - blur(stack, scale[1])
        inside = detail[:, erode(sample.valid, MARGIN)].astype(np.float64)
        moments += inside @ inside.T
        pixels += inside.shape[1]
    spread = np.sqrt(moments.diagonal())
    patterns = pixels // PIXELS_A_PATTERN - 1
    if patterns < 1 or not spread[-1]:
        return None
    spread[spread == 0] = 1
    correlation = moments / np.outer(spread, spread)
    powers, axes = np.linalg.eigh(correlation[:-1, :-1])
    explained = np.square(correlation[:-1, -1] @ axes) / (powers.clip(0) + 1e-6)
    return float(np.clip(1 - explained[-patterns:].sum(), 0, 1))


def measure_agreement(samples: Sequence[Sample]) -> Agreement:
    fine, coarse = _unexplained(samples, FINE_SCALE), _unexplained(samples, COARSE_SCALE)
    if fine is None or coarse is None:
        return Agreement()
    excess = fine - coarse - min(NATURAL_GROWTH * coarse, MOST_NATURAL)
    return Agreement(added=max(excess, 0) / max(1 - coarse, 0.1), unseen=coarse)


def describe_optics(grids: Grids, agreement: Agreement) -> Array:
    """What a network that reads the optics is told of them: five numbers, each within a few units of 0."""
    width = mtf_sigma(1, grids.for_pan().mtf[0])
    return np.array(
        [
            5 * (min(width, 1.0) - 0.5),
            2 * agreement.strength - 1,
            4 * agreement.damping - 1,
            3 * math.sqrt(agreement.unseen) - 0.5,
            2 * math.log2(np.clip(grids.ratio, 1.5, 8) / 3),
        ],
        np.float32,
    )
