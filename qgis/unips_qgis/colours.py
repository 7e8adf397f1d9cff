"""Choosing the bands of a result to show as red, green and blue, and how to stretch them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .errors import PluginError

COLOURS = ("red", "green", "blue")
# Each colour has the range of its band's centre, and then the centre that suits it best, in micrometres.
WAVELENGTHS = {"red": (0.62, 0.69, 0.655), "green": (0.52, 0.59, 0.555), "blue": (0.44, 0.51, 0.48)}
# The usual red, green and blue of an MS with so many bands: RGB, Landsat 8 and 9, and WorldView.
USUAL_BANDS = {3: (1, 2, 3), 7: (4, 3, 2), 8: (5, 3, 2)}
BLUE_FIRST = (3, 2, 1)  # Most other sensors start with blue, green and red.
MEDIAN_BRIGHTNESS, MAX_GAMMA = 0.35, 2.2


class Band(NamedTuple):
    name: str = ""
    wavelength: float | None = None
    role: str = ""  # GDAL's colour interpretation


def parse_shown(numbers: Sequence[str]) -> list[int]:
    """The bands that the user asked to see: none, or three."""
    if len(numbers) not in (0, 3) or not all(number.isdecimal() and int(number) > 0 for number in numbers):
        raise PluginError(f"the bands to show must be three numbers, such as 3,2,1, not {','.join(numbers)}")
    return [int(number) for number in numbers]


def _find(colour: str, bands: Sequence[Band]) -> int | None:
    """The number of the band that has this colour. Roles come last, since many files have RGB there by default."""
    shortest, longest, best = WAVELENGTHS[colour]
    named, tagged, distances = [], [], {}
    for number, band in enumerate(bands, 1):
        if band.name.lower() == colour:
            named.append(number)
        if band.wavelength and shortest <= band.wavelength <= longest:
            distances[number] = abs(band.wavelength - best)
        if band.role.lower() == colour and not band.wavelength and band.name.lower() not in COLOURS:
            tagged.append(number)
    return next(iter([*named, *sorted(distances, key=distances.__getitem__), *tagged]), None)


def guess_colours(count: int, files: Sequence[str] = ()) -> list[int]:
    """The likely numbers of red, green and blue among an MS's bands, by its files' names or else by their count."""
    endings = [re.split(r"[\W_]", Path(file).stem.lower())[-1].replace("b0", "b") for file in files]
    is_landsat_7 = any(Path(file).name.upper().startswith(("LE07", "LE7")) for file in files)
    for wanted in (COLOURS, ("b3", "b2", "b1") if is_landsat_7 else ("b4", "b3", "b2")):
        if len(files) == count and set(wanted) <= set(endings):
            return [endings.index(ending) + 1 for ending in wanted]
    return list(USUAL_BANDS.get(count, BLUE_FIRST))


def choose_shown(
    bands: Sequence[Band], picked: Sequence[str] = (), guess: Sequence[int] = ()
) -> tuple[list[int], str | None]:
    """The numbers of the three bands to show, or of one for grey, and a warning if they may not be true colour.

    `picked` is the user's choice of the MS's bands. `guess` is from `guess_colours`, for bands that say nothing.
    """
    if len(bands) < 3:
        return [1], None
    found = [number for colour in COLOURS if (number := _find(colour, bands))]
    if len(set(found)) == 3:
        return found, None
    if found or any(band.wavelength for band in bands):
        return [1, 2, 3], "the result lacks a red, green or blue band, so its first three are shown in false colour"

    likely = [str(number) for number in guess or guess_colours(len(bands))]
    order = list(picked) or [str(number) for number in range(1, len(bands) + 1)]
    shown = [order.index(number) + 1 for number in likely] if set(likely) <= set(order) else [1, 2, 3]
    text = ",".join(map(str, shown))
    return shown, f"the MS does not say which bands are red, green and blue, so {text} is a guess: see 'Bands to show'"


class LayerStretch(NamedTuple):
    """A band's 2nd, 50th and 98th percentiles."""

    low: float
    median: float
    high: float

    @classmethod
    def fit(cls, values: Sequence[float]) -> LayerStretch:
        ordered = sorted(filter(math.isfinite, values)) or [0]
        return cls(*(ordered[int(share * len(ordered))] for share in (0.02, 0.5, 0.98)))

    @property
    def gamma(self) -> float:
        """What lifts a dark median. Where clouds set the top of a linear stretch, the ground is near black."""
        if not self.low < self.median < self.high:
            return 1
        gamma = math.log((self.median - self.low) / (self.high - self.low), MEDIAN_BRIGHTNESS)
        return round(min(max(gamma, 1), MAX_GAMMA), 2)
