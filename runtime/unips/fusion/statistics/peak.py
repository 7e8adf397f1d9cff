"""The peak: the value that the paper's network takes as white. It reads both images divided by it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from unips.arrays import Array
from unips.fusion.statistics.radiometry import Radiometry
from unips.imagery.scene import SceneWindow

# The authors train with these for 8-bit imagery, for Gaofen and CBERS, for Maxar, and for Landsat 8 and 9. The first is
# for reflectances, which they do not meet.
USUAL_PEAKS = (1.0, 255.0, 4095.0, 10_000.0, 65_535.0)
# Bright cloud and snow can have a reflectance above 1, which is no sign of 8-bit values.
HIGHEST_REFLECTANCE = 2.0
EIGHT_BITS = 255


def peak_for_values(highest: float) -> float:
    """The lowest of the usual peaks that holds this value, or else the next power of 2."""
    if highest <= HIGHEST_REFLECTANCE:
        return USUAL_PEAKS[0]
    return next((peak for peak in USUAL_PEAKS if highest <= peak), 2.0 ** math.ceil(math.log2(highest)))


@dataclass(frozen=True)
class Peak:
    value: float
    source: Literal["given", "product", "data"]
    clipped: float  # the share of the sampled values that are below 0 or above the peak


def find_peak(windows: Sequence[SceneWindow], given: float | None, of_product: float | None) -> Peak:
    """The peak that was given, else the product's, else one that holds the values of these windows."""
    images = [image for window in windows for image in (window.pan, window.ms)]
    of_values = peak_for_values(max(float(np.fmax.reduce(image, None, initial=0)) for image in images))
    source: Literal["given", "product", "data"]
    if given:
        value, source = float(given), "given"
    elif of_product and of_values > EIGHT_BITS:  # Vendors also deliver 8-bit copies.
        value, source = of_product, "product"
    else:
        value, source = of_values, "data"
    outside = sum(np.count_nonzero((image < 0) | (image > value)) for image in images)
    return Peak(value, source, float(outside / sum(np.count_nonzero(~np.isnan(image)) for image in images)))


def over_peak(window: SceneWindow, radiometry: Radiometry, peak: Peak) -> tuple[Array, Array]:
    """The PAN and the MS with their gaps filled, from 0 to 1."""
    ms, pan, _ = window.gap_filled(radiometry.mean[:, None, None], radiometry.pan_mean)
    return (pan / np.float32(peak.value)).clip(0, 1), (ms / np.float32(peak.value)).clip(0, 1)
