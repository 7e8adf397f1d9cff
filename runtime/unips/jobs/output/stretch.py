"""The contrast stretch that turns three bands into a picture. A scene has one, so its tiles show no seams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Span
from unips.errors import EmptyError, InputError
from unips.imagery.labels import RADIANCE, REFLECTANCE, TRUE_COLOUR, Label, find_true_colour
from unips.imagery.scene import Composite
from unips.imagery.sources import HUGE, spread_windows
from unips.limits import check_number
from unips.options.declaring import items_of, parsed

SIDE = 128  # A sampled window has so many of the sharp image's pixels a side.
SAMPLED_PIXELS = 96 * SIDE**2
PERCENTILES = 0.1, 99.8  # The values at these percentiles become black and white.
HEADROOM = 0.04  # Both are moved out by this share of their distance from the median, for sharpened detail.
MID_GREY = 0.4  # The gamma gives the median this brightness.
MAX_GAMMA = 2.5


@dataclass(frozen=True)
class Stretch:
    """A band's level is 255 · ((value − black) / (white − black)) ^ (1 / gamma)."""

    black: list[float]
    white: list[float]
    gamma: float

    @classmethod
    def parse(cls, given: Sequence[float] | str) -> "Stretch":
        """From black and white, once or for each band, and then a gamma if there is one more number."""
        values = [parsed(item, float) for item in items_of(given)]
        for value in values:
            check_number("stretch", value, -HUGE, HUGE)
        if len(values) not in (2, 3, 6, 7):
            raise InputError(
                f"stretch must be 2, 3, 6 or 7 numbers, not {len(values)}: give black and white, once or for each of "
                "the three bands, and then a gamma if you wish"
            )
        gamma = values.pop() if len(values) % 2 else 1.0
        check_number("stretch's gamma", gamma, 0.1, 10)
        black, white = (np.resize(np.array(values[first::2], np.float32), len(TRUE_COLOUR)) for first in (0, 1))
        if not (white > black).all():
            raise InputError(f"stretch must have each white above its black, not {given!r:.80}")
        return cls(_rounded(black), _rounded(white), float(gamma))

    def __str__(self) -> str:
        """As `parse` reads it."""
        limits = [f"{value:.7g}" for pair in zip(self.black, self.white, strict=True) for value in pair]
        return ",".join([*limits, f"{self.gamma:g}"])

    def __call__(self, image: Array) -> Array:
        """[3,H,W] → levels from 0 to 255. A pixel that is missing in any band is missing in all."""
        black, white = (np.array(values, np.float32)[:, None, None] for values in (self.black, self.white))
        levels = 255 * ((image - black) / (white - black)).clip(0, 1) ** np.float32(1 / self.gamma)
        levels[:, np.isnan(image).any(0)] = np.nan
        return levels


def _unsharpened(composite: Composite, span: Span) -> Array | None:
    """The result's bands over this span before fusion, with the MS's pixels repeated. None if any band is empty."""
    bands = []
    for scene in composite.scenes:
        if (window := scene.read(*span)) is None:
            return None
        repeated = window.ms.take(window.grids.rows.nearest(), 1).take(window.grids.columns.nearest(), 2)
        bands += list(np.where(window.valid, repeated, np.nan))
    if composite.unchanged:
        bands += list(composite.unchanged.read(*span))
    return np.stack([bands[index] for index in composite.order])


def sample_pixels(composite: Composite) -> Array:
    """Valid pixels [B,1,N] from all over the scene."""
    wanted = composite.coverage.windows(SIDE, composite.extent) if composite.coverage else None
    samples, count = [], 0
    for span in spread_windows(*composite.extent, SIDE, wanted):
        if (image := _unsharpened(composite, span)) is not None:
            samples.append(image[:, ~np.isnan(image).any(0)])
            count += samples[-1].shape[1]
            if count >= SAMPLED_PIXELS:
                break
    if not count:
        raise EmptyError("rgb found no pixel that is valid in all three bands: choose others with bands")
    return np.hstack(samples)[:, None]


def _reflectance_per_count(labels: Sequence[Label]) -> list[float] | None:
    """What one count of each band is worth in reflectance, up to a common factor. None if that is unknown."""
    if all(label.unit == REFLECTANCE and label.scale > 0 for label in labels):
        return [label.scale for label in labels]
    if all(label.unit == RADIANCE and label.scale > 0 and label.solar_irradiance for label in labels):
        return [label.scale / (label.solar_irradiance or 1) for label in labels]
    return None


def _rounded(values: Array) -> list[float]:
    """To the digits that float32 has, so that another CPU finds the same stretch when it resumes the run."""
    return [float(f"{value:.7g}") for value in values]


def fit_stretch(samples: Array, labels: Sequence[Label]) -> Stretch:
    """Each band's darkest value becomes black, which removes haze.

    Calibrated red, green and blue then share one gain, which keeps their hues. Other bands are balanced separately.
    """
    pixels = samples[:, 0].astype(np.float64)
    low, median, high = np.percentile(pixels, [PERCENTILES[0], 50, PERCENTILES[1]], axis=1)
    black, white = low - HEADROOM * (median - low), high + HEADROOM * (high - median)
    spread = white - black
    if find_true_colour(labels) == list(range(len(TRUE_COLOUR))) and (worth := _reflectance_per_count(labels)):
        spread = (spread * worth).max() / np.array(worth)
    spread = np.where(spread > 1e-5 * np.abs(black), spread, np.maximum(np.abs(black), 1))  # A band may be constant.
    brightness = float(np.clip(((median - black) / spread).mean(), 1e-6, MID_GREY))
    gamma = min(math.log(brightness) / math.log(MID_GREY), MAX_GAMMA)
    return Stretch(_rounded(black), _rounded(black + spread), round(gamma, 2))
