"""Keeping the MS's noise and aliasing from being sharpened as if they were detail.

Undoing the sensor's blur multiplies the MS's finest pattern about threefold along each axis. That is right for
ground that was blurred, and wrong for what the sensor added afterwards, which would show as colour speckle,
ringing and a grid. Wald's protocol adds nothing after its blur, so only full-resolution images show this.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unips.arrays import Array
from unips.fusion.cues import local_gains
from unips.fusion.radiometry import Radiometry, Sample, mix
from unips.imagery.scene import Window

# No blurred ground is grainier than the first, so a component past it proves that the sensor added noise.
PROOF = 2.55, 2.7
# How much grainier than the reduced PAN a component may be and still be all ground: without that proof, and with it.
INTENSITY_ALLOWANCE, COLOUR_ALLOWANCE = (0.25, 0.05), (0.55, 0.2)
RAMP = 0.4  # this much past the allowance, none of its own finest pattern is believed
FEWEST_PIXELS = 400


def noise_shares(radiometry: Radiometry, samples: Sequence[Sample]) -> Array:
    """For each component, from 0 to 1: how much of the detail that the PAN does not confirm is taken for noise.

    Graininess is the mean size of the second difference along both axes, over that of the first.
    """
    sizes, count = np.zeros((2, len(radiometry.mean) + 1)), 0
    for sample in samples:
        first = np.diff(np.diff(np.concatenate([radiometry.components(sample.ms), sample.pan]), axis=1), axis=2)
        valid = sample.valid
        for _ in range(2):
            valid = valid[1:, 1:] & valid[:-1, 1:] & valid[1:, :-1] & valid[:-1, :-1]
        differences = first[:, 1:, 1:], np.diff(np.diff(first, axis=1), axis=2)
        sizes += [np.abs(difference[:, valid]).sum(1, dtype=np.float64) for difference in differences]
        count += valid.sum()
    if count < FEWEST_PIXELS or not sizes[0, -1]:
        return np.zeros_like(radiometry.mean)
    # A component that is all but empty holds only rounding, which proves nothing.
    grain = sizes[1] / np.where(sizes[0] > 0, sizes[0], 1) * np.append(sizes[0, :-1] > 0.01 * sizes[0, 0], 1)
    intensity, colour = (np.interp(grain[:-1].max(), PROOF, pair) for pair in (INTENSITY_ALLOWANCE, COLOUR_ALLOWANCE))
    allowance = np.where(np.arange(len(grain) - 1), colour, intensity)
    return ((grain[:-1] - grain[-1] - allowance) / RAMP).clip(0, 1).astype(np.float32)


def denoise(window: Window, radiometry: Radiometry, shares: Array) -> Window:
    """Blur the noise as the sensor blurred the ground, so that undoing the blur only brings it back to its own size."""
    if not shares.any():
        return window
    ms, _, reduced_pan = window.painted(radiometry.mean[:, None, None], radiometry.pan_mean)
    components, pan = radiometry.components(ms), radiometry.standard_pan(reduced_pan)
    stack = np.concatenate([components, pan])
    finest = stack - window.grids.for_pan().soften(stack)
    unconfirmed = finest[:-1] - local_gains(components, pan, radiometry.detail_power) * finest[-1]
    return replace(window, ms=window.ms - mix(unconfirmed, shares[:, None] * radiometry.backward))
