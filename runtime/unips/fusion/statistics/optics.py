"""Measuring how far an MS and its PAN agree, and so how much of the MS's finest detail can be trusted.

A PAN that is downsampled through the MS's MTF should be a linear mix of the MS's bands. Light that only the PAN sees
spoils that fit at every scale. What the MS's sensor and vendor add (noise, aliasing, resampling, sharpening and
misregistered bands) spoils it at the finest scale alone. Comparing the fit at two scales tells them apart.
Trained weights depend on every constant here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, pixels_under
from unips.fusion.statistics.radiometry import Sample
from unips.imagery.nodata.gap_filling import erode
from unips.resampling.filters import blur
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_sigma

# Each scale is the difference of two blurs, whose sigmas are in MS pixels.
FINE_SCALE, COARSE_SCALE = (0.0, 0.6), (1.2, 2.4)
MARGIN = 2  # MS pixels left out beside edges and gaps
PIXELS_PER_COMPONENT = 40  # A small scene is fitted with only the leading components, or it would overfit.
# Even through a perfect sensor, the fine scale fits worse than the coarse one. The allowance is NATURAL_GROWTH
# times the coarse misfit, up to MOST_NATURAL.
NATURAL_GROWTH, MOST_NATURAL = 1.5, 0.02
TYPICAL_ADDED = 0.08
SHARPNESS_MISMATCH = 0.01  # A band that is a little sharper than those that its PAN is mixed from seems to add this.
SLIGHT_ADDED = 0.005  # With this much `added`, half of the disagreement is repaired.
MUCH_UNSEEN = 0.06  # At this value of `unseen`, the PAN is trusted half as much for the intensity.


@dataclass(frozen=True)
class Agreement:
    """Shares of the downsampled PAN's detail that the bands do not explain. The defaults suit a usual sensor."""

    added: float = TYPICAL_ADDED  # at the fine scale, because of the MS's sensor and vendor
    unseen: float = 0.01  # at the coarse scale, because the PAN sees other light

    @property
    def strength(self) -> float:
        """From 0 to 1: how much of the intensity's finest detail is taken from the PAN."""
        return self.added / (self.added + SLIGHT_ADDED) / (1 + (self.unseen / MUCH_UNSEEN) ** 2)

    @property
    def damping(self) -> float:
        """From 0 to 0.6: the share that is removed of the finest colour detail that the PAN does not confirm."""
        return min(0.5 * self.added / TYPICAL_ADDED, 0.6)

    def for_synthetic_pan(self) -> "Agreement":
        """The same, for a PAN that was mixed from other bands and may explain this one only in part.

        What the mix leaves unexplained is real ground, and it is much of the fine scale. So the allowance for a
        perfect sensor has no limit here. With the limit, that ground would be blamed on the sensor and damped.
        """
        allowance = max(NATURAL_GROWTH * self.unseen - MOST_NATURAL, 0) / max(1 - self.unseen, 0.1)
        return Agreement(max(self.added - allowance - SHARPNESS_MISMATCH, 0), self.unseen)


def _unexplained(samples: Sequence[Sample], scale: tuple[float, float]) -> float | None:
    """1 − R² of the PAN's detail at this scale on the bands', or None if there are too few pixels or no detail."""
    bands = len(samples[0].ms)
    moments, pixels = np.zeros((bands + 1, bands + 1)), 0
    for sample in samples:
        stack = np.concatenate([sample.ms, sample.pan])
        stack -= stack[:, :1, :1]  # so that a constant band has exactly no detail
        detail = blur(stack, scale[0]) - blur(stack, scale[1])
        inside = pixels_under(detail, erode(sample.valid, MARGIN)).astype(np.float64)
        moments += inside @ inside.T
        pixels += inside.shape[1]
    spread = np.sqrt(moments.diagonal())
    components = pixels // PIXELS_PER_COMPONENT - 1
    if components < 1 or not spread[-1]:
        return None
    spread[spread == 0] = 1
    correlation = moments / np.outer(spread, spread)
    powers, axes = np.linalg.eigh(correlation[:-1, :-1])
    explained = np.square(correlation[:-1, -1] @ axes) / (powers.clip(0) + 1e-6)
    return float(np.clip(1 - explained[-components:].sum(), 0, 1))


def measure_agreement(samples: Sequence[Sample]) -> Agreement:
    """The agreement in these samples, or that of a usual sensor if they cannot tell."""
    fine, coarse = _unexplained(samples, FINE_SCALE), _unexplained(samples, COARSE_SCALE)
    if fine is None or coarse is None:
        return Agreement()
    excess = fine - coarse - min(NATURAL_GROWTH * coarse, MOST_NATURAL)
    return Agreement(added=max(excess, 0) / max(1 - coarse, 0.1), unseen=coarse)


def describe_optics(grids: Grids, agreement: Agreement) -> Array:
    """The network's `optics` input: the blur, the agreement and the ratio, as five numbers near 0."""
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
