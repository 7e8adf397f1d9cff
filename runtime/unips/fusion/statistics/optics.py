"""Measuring how far an MS and its PAN agree, and so how much of the MS's finest detail can be trusted.

A PAN that is downsampled through the MS's MTF should be a linear mix of the MS's bands. Light that only the PAN sees
spoils that fit at every scale. What the MS's sensor and vendor add (noise, aliasing, resampling, sharpening and
misregistered bands) spoils it at the finest scale alone. Comparing the fit at two scales tells them apart.
The PAN's own faults also spoil the finest scale, so `noise` then tells how much of that misfit is the MS's.
Trained weights depend on every constant here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Points, pixels_under
from unips.fusion.statistics.noise import pan_noise, passed_power, rise_over_mtf
from unips.fusion.statistics.radiometry import Radiometry, Sample, mix, moments_of
from unips.imagery.nodata.gap_filling import erode
from unips.limits import GROUP_BANDS, LEARNT_RATIOS
from unips.resampling.filters import blur
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_sigma
from unips.workers import SERIAL, Workers

# Each scale is the difference of two blurs, whose sigmas are in MS pixels.
FINE_SCALE, COARSE_SCALE = (0.0, 0.6), (1.2, 2.4)
MARGIN = 2  # So many MS pixels are left out beside edges and gaps.
PIXELS_PER_COMPONENT = 40  # A small scene is fitted with only the leading components, or it would overfit.
FEWEST_PIXELS = 200  # A smaller scene is fitted up to its edges, and with fewer pixels for each component.
# Even through a perfect sensor, the fine scale fits worse than the coarse one. The allowance is NATURAL_GROWTH
# times the coarse misfit, up to MOST_NATURAL.
NATURAL_GROWTH, MOST_NATURAL = 1.5, 0.02
TYPICAL_ADDED = 0.08
SHARPNESS_MISMATCH = 0.01  # A band that is a little sharper than those that its PAN is mixed from seems to add this.
SLIGHT_ADDED = 0.005  # With this much `added`, half of the disagreement is repaired.
MUCH_UNSEEN = 0.06  # At this value of `unseen`, the PAN is trusted half as much for the intensity.
# With no rise over the MTF, either image may be at fault, and the MS is blamed for LEAST_BLAME of the misfit. Its blame
# grows between these two rises. Real products, which are all noisy and resampled, reach the second.
LEAST_BLAME, RISES = 0.15, (0.8, 1.5)
# Noise shows in the mixes of bands that have the least ground, and few bands have no such mix. So between these two
# counts of bands, a rise counts for more in proportion as they are fewer.
TELLING_BANDS = 2, 6


@dataclass(frozen=True)
class Agreement:
    """Shares of the downsampled PAN's detail that the bands do not explain. The defaults suit a usual sensor."""

    added: float = TYPICAL_ADDED  # at the fine scale, because of the MS's sensor and vendor
    unseen: float = 0.01  # at the coarse scale, because the PAN sees other light
    of_pan: float = 0.0  # at the fine scale, because of the PAN's noise, or of ground that only one image shows
    pan_noise: float = 0.0  # This is no share, but the variance of the PAN's noise in its own units.

    @property
    def strength(self) -> float:
        """From 0 to 1: how much of the intensity's finest detail is taken from the PAN."""
        return self.added / (self.added + self.of_pan + SLIGHT_ADDED) / (1 + (self.unseen / MUCH_UNSEEN) ** 2)

    @property
    def damping(self) -> float:
        """From 0 to 0.6: how firmly the finest colour detail is damped where the PAN does not confirm it."""
        return min(0.5 * self.added / TYPICAL_ADDED, 0.6)

    def for_synthetic_pan(self) -> "Agreement":
        """The same, for a PAN that was mixed from other bands and may explain this one only in part.

        What the mix leaves unexplained is real ground, and it is much of the fine scale. So the allowance for a
        perfect sensor has no limit here. With the limit, that ground would be blamed on the sensor and damped.
        """
        allowance = max(NATURAL_GROWTH * self.unseen - MOST_NATURAL, 0) / max(1 - self.unseen, 0.1)
        return Agreement(max(self.added + self.of_pan - allowance - SHARPNESS_MISMATCH, 0), self.unseen)


@dataclass(frozen=True)
class Misfit:
    """At one scale: the share of the PAN's detail that the bands leave unexplained, and that detail's mean square."""

    share: float
    power: float


def misfit_at(
    samples: Sequence[Sample],
    scale: tuple[float, float],
    margin: int = MARGIN,
    pixels_each: int = PIXELS_PER_COMPONENT,
    workers: Workers = SERIAL,
) -> Misfit | None:
    """Regress the PAN's detail at this scale on the bands'. None if there are too few pixels, or no detail."""

    def sums_in(sample: Sample) -> tuple[Points, int]:
        stack = np.concatenate([sample.ms, sample.pan])
        stack -= stack[:, :1, :1]  # so that a constant band has exactly no detail
        detail = blur(stack, scale[0]) - blur(stack, scale[1])
        inside = pixels_under(detail, erode(sample.valid, margin) if margin else sample.valid)
        return moments_of(inside), inside.shape[1]

    moments, pixels = (np.sum(each, 0) for each in zip(*workers.map(sums_in, samples), strict=True))
    spread = np.sqrt(moments.diagonal())
    components = pixels // pixels_each - 1
    if components < 1 or not spread[-1]:
        return None
    spread[spread == 0] = 1
    correlation = moments / np.outer(spread, spread)
    powers, axes = np.linalg.eigh(correlation[:-1, :-1])
    explained = np.square(correlation[:-1, -1] @ axes) / (powers.clip(0) + 1e-6)
    return Misfit(float(np.clip(1 - explained[-components:].sum(), 0, 1)), float(moments[-1, -1] / pixels))


def excess_misfit(fine: Misfit, coarse: Misfit) -> float:
    """How much worse the fine scale fits than unseen light explains."""
    excess = fine.share - coarse.share - min(NATURAL_GROWTH * coarse.share, MOST_NATURAL)
    return max(excess, 0) / max(1 - coarse.share, 0.1)


def _noise_at_fine_scale(variance: float, grids: Grids) -> float:
    """The power that the PAN's white noise has at the fine scale, once it is downsampled."""
    down, across = np.meshgrid(*[(np.arange(8) + 0.5) / 16] * 2)
    high_pass = 1 - np.exp(-2 * (np.pi * FINE_SCALE[1]) ** 2 * (down**2 + across**2))
    passed = passed_power(grids.for_pan().mtf[0], down, across)
    return float(variance / grids.ratios.prod() * (passed * high_pass**2).mean())


def measure_agreement(
    samples: Sequence[Sample], pans: Sequence[Array], grids: Grids, radiometry: Radiometry, workers: Workers = SERIAL
) -> Agreement:
    """The agreement in these samples, or that of a usual sensor if they cannot tell. `pans` are their sharp PANs."""
    margin, pixels_each = MARGIN, PIXELS_PER_COMPONENT
    if (pixels := sum(erode(sample.valid, MARGIN).sum() for sample in samples)) < FEWEST_PIXELS:
        margin, pixels_each, pixels = 0, PIXELS_PER_COMPONENT // 4, sum(sample.valid.sum() for sample in samples)
    if len(samples[0].ms) > GROUP_BANDS:
        leading = radiometry.forward[:, : max(pixels // pixels_each - 1, 1)]
        samples = [replace(sample, ms=mix(sample.ms - radiometry.mean[:, None, None], leading)) for sample in samples]
    fine, coarse = (misfit_at(samples, scale, margin, pixels_each, workers) for scale in (FINE_SCALE, COARSE_SCALE))
    if fine is None or coarse is None:
        return Agreement()

    # The PAN cannot have more noise than the bands leave unexplained, however much its ground looks like noise.
    noise_per_variance = _noise_at_fine_scale(1, grids) / fine.power
    variance = min(pan_noise(pans), fine.share / noise_per_variance)
    stacks = [np.concatenate([sample.ms, sample.pan]) for sample in samples]
    rise = rise_over_mtf(
        stacks, [sample.valid for sample in samples], grids.for_pan().mtf[0], variance / grids.ratios.prod()
    )
    weight = TELLING_BANDS[1] / np.clip(len(samples[0].ms), *TELLING_BANDS)
    blame = 1.0 if rise is None else float(np.interp(rise * weight, RISES, (LEAST_BLAME, 1)))
    excess, of_noise = excess_misfit(fine, coarse), variance * noise_per_variance
    added = blame * max(excess - of_noise, 0)
    return Agreement(added, coarse.share, max(excess, of_noise) - added, variance)


def describe_optics(grids: Grids, agreement: Agreement) -> Array:
    """The network's `optics` input: the blur, the agreement and the ratio, as five numbers near 0."""
    width = mtf_sigma(1, grids.for_pan().mtf[0])
    return np.array(
        [
            5 * (min(width, 1.0) - 0.5),
            2 * agreement.strength - 1,
            4 * agreement.damping - 1,
            3 * math.sqrt(agreement.unseen) - 0.5,
            2 * math.log2(np.clip(grids.ratio, *LEARNT_RATIOS) / 3),
        ],
        np.float32,
    )
