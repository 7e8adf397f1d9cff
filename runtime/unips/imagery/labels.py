"""A band's metadata, and choosing bands by name or number."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Literal

from unips.errors import InputError, warn
from unips.limits import MAX_BANDS
from unips.options import Options

REFLECTANCE, RADIANCE = "reflectance", "W/(m2 sr um)"
# Each colour's band has its centre in this range, in micrometres.
TRUE_COLOUR = {"red": (0.62, 0.69), "green": (0.52, 0.58), "blue": (0.46, 0.51)}
NEAR_INFRARED = 0.78, 0.89
# When no band has the name that was asked for, these are tried next.
FALLBACKS = {
    "nir": ("nir08",),
    "nir08": ("nir",),
    "nir1": ("nir08", "nir"),
    "nir2": ("nir09",),
    "swir1": ("swir16",),
    "swir2": ("swir22",),
    "swir16": ("swir1",),
    "swir22": ("swir2",),
    "rededge": ("rededge1", "rededge071"),
    "deepblue": ("coastal",),
    "thermal": ("lwir11", "lwir"),
    "b6": ("b6vcid1",),
    "qa": ("qapixel", "bqa"),
}


@dataclass(frozen=True)
class Acquisition:
    """When a scene was taken, and where the sun stood at its centre."""

    time: date | None = None  # a datetime in UTC, unless only the day is known
    sun_elevation: float | None = None  # degrees above the horizon
    sun_azimuth: float | None = None  # degrees clockwise from north
    sun_distance: float | None = None  # astronomical units, if the metadata states it

    @property
    def iso_time(self) -> str | None:
        """Such as 2015-06-04T18:23:55Z, or the date alone."""
        return self.time.isoformat()[:19] + "Z" * isinstance(self.time, datetime) if self.time else None


@dataclass(frozen=True)
class Label:
    name: str | None = None
    vendor_name: str | None = None
    wavelength: float | None = None  # of the band's centre, in micrometres
    bandwidth: float | None = None
    scale: float = 1.0  # value · scale + offset is in `unit`
    offset: float = 0.0
    unit: str | None = None
    # What a reflectance has been corrected for. A correction for the atmosphere includes that for the sun's elevation.
    corrected_for: Literal["nothing", "sun", "atmosphere"] | None = None
    why_uncalibrated: str | None = None  # a clause for messages, if the band has no `unit` for a known reason
    solar_irradiance: float | None = None  # in W/(m2 um), above the atmosphere at one astronomical unit
    acquisition: Acquisition = Acquisition()
    nodata: float | None = None
    saturation_flag: float | None = None  # a value that marks a saturated pixel, and is no measurement
    bits: int | None = None
    peak: float | None = None  # what the paper's authors take as white for this sensor
    mtf: float | None = None  # the sensor's nominal gain at Nyquist, used if it cannot be measured
    role: str | None = None  # the name of a colour interpretation
    resampling: Literal["bilinear", "nearest"] | None = None  # A band that has one is only resampled, never sharpened.
    tags: Mapping[str, str] = field(default_factory=dict)

    def spanning(self, shortest: float, longest: float) -> "Label":
        """A copy with the centre and width of a band that has these edges, in nanometres."""
        return replace(
            self, wavelength=round((shortest + longest) / 2000, 5), bandwidth=round((longest - shortest) / 1000, 5)
        )


def _normalised(name: str) -> str:
    """A name in the form that is compared: "Red Edge" is "rededge", "B02" is "b2", and "BAND_N2" is "n2"."""
    letters = "".join(filter(str.isalnum, name.casefold().removeprefix("band_")))
    return "b" + letters[2:] if letters.startswith("b0") and len(letters) == 3 else letters


def _find(name: str, labels: Sequence[Label]) -> int | None:
    """The index of the band that has this name: exactly, else once normalised, else by a fallback."""
    known = [(index, text) for index, label in enumerate(labels) for text in (label.name, label.vendor_name) if text]
    for index, text in known:
        if text.casefold() == name.casefold():
            return index
    for wanted in (_normalised(name), *FALLBACKS.get(_normalised(name), ())):
        for index, text in known:
            if wanted and _normalised(text) == wanted:
                return index
    return None


def find_true_colour(labels: Sequence[Label]) -> list[int] | None:
    """The indices of red, green and blue: by name, else by wavelength, else by colour interpretation."""

    def first(matches: Iterable[bool]) -> int | None:
        return next((index for index, matched in enumerate(matches) if matched), None)

    by_name = [_find(colour, labels) for colour in TRUE_COLOUR]
    wavelengths = [label.wavelength or 0 for label in labels]
    by_wavelength = [first(low <= centre <= high for centre in wavelengths) for low, high in TRUE_COLOUR.values()]
    by_role = [first(label.role == colour for label in labels) for colour in TRUE_COLOUR]
    for indices in (by_name, by_wavelength, by_role):
        if len(found := [index for index in indices if index is not None]) == len(TRUE_COLOUR):
            return found
    return None


def find_red_and_infrared(labels: Sequence[Label]) -> list[int] | None:
    """The indices of NDVI's two bands: by name, or else by wavelength."""
    found = []
    for name, (low, high) in (("red", TRUE_COLOUR["red"]), ("nir", NEAR_INFRARED)):
        within = [index for index, label in enumerate(labels) if low <= (label.wavelength or 0) <= high]
        named = _find(name, labels)
        found += within[len(within) // 2 :][:1] if named is None else [named]
    return found if len(found) == 2 else None


def choose_picture_bands(options: Options, labels: Sequence[Label]) -> list[int]:
    """The three bands that are shown as red, green and blue: those that the user chose, or else true colour."""
    if options.bands is None and (found := find_true_colour(labels)):
        return found
    chosen = choose_bands(options, labels)
    if len(chosen) == len(TRUE_COLOUR):
        return chosen
    if options.bands is not None or len(chosen) < len(TRUE_COLOUR):
        source = "the MS has" if options.bands is None else "bands names"
        raise InputError(f"rgb needs three bands, to show as red, green and blue, and {source} {len(chosen)}")
    raise InputError(
        f"rgb cannot tell which of the MS's {len(chosen)} bands are red, green and blue: "
        "name them with bands, such as 3,2,1 if the MS begins with blue, green and red"
    )


def bands_to_read(chosen: Sequence[int], count: int, all_bands: bool) -> list[int]:
    """Each `chosen` band once, or with `all_bands`, all `count` of them unless they are too many."""
    return list(range(count)) if all_bands and count <= MAX_BANDS else list(dict.fromkeys(chosen))


def _numbered(labels: Sequence[Label]) -> int:
    """How many bands have a number. Those that are only resampled come last, and are known by name alone."""
    return max((number for number, label in enumerate(labels, 1) if not label.resampling), default=len(labels))


def _index(band: int | str, labels: Sequence[Label]) -> int | None:
    if isinstance(band, str) and not band.strip().isdecimal():
        return _find(band, labels)
    return int(band) - 1 if 0 < int(band) <= _numbered(labels) else None


def _indices(band: int | str, labels: Sequence[Label]) -> list[int]:
    """The bands that one entry stands for: a number, a name, "all", or a range between two numbers or names."""
    if (index := _index(band, labels)) is not None:
        return [index]
    if str(band).lower() == "all":
        return list(range(len(labels)))
    first, _, last = (_index(end, labels) for end in str(band).partition("-"))
    if first is None or last is None:
        return []
    return list(range(first, last + 1) if first <= last else range(first, last - 1, -1))


def choose_bands(options: Options, labels: Sequence[Label]) -> list[int]:
    """The indices of the wanted bands."""
    chosen, count = [], _numbered(labels)
    for band in options.band_choice() or ():
        if not (indices := _indices(band, labels)):
            names = [label.name for label in labels if label.name]
            named = f" ({', '.join(names[:count])})" if len(names) == len(labels) <= 16 else ""
            others = f", and by name {', '.join(names[count:])}" if named and names[count:] else ""
            raise InputError(f"bands asks for {band!r}, and the MS has bands 1 to {count}{named}{others}")
        chosen += indices
    return chosen or list(range(len(labels)))


def warn_of_vendors_numbers(options: Options, labels: Sequence[Label]) -> None:
    """Warn if a position was given whose band the vendor numbers otherwise, as Sentinel-2's fourth is B5."""
    numbers = [re.fullmatch(r"b(\d+)(a|vcid\d)?", _normalised(label.vendor_name or "")) for label in labels]
    if any(match and match[1] == "0" for match in numbers):  # Airbus counts from 0, so nobody means its numbers.
        return
    by_position = [band for band in options.band_choice() or () if re.fullmatch(r"[\d -]+", str(band))]
    given = [index for band in by_position for index in _indices(band, labels)]
    if any((match := numbers[index]) and match[0] != f"b{index + 1}" for index in given):
        names, meant = ",".join(str(labels[i].vendor_name) for i in given), ",".join(f"B{i + 1}" for i in given)
        warn(
            f"the numbers in bands are positions, so they gave {names}. If you meant the vendor's own, give {meant}. "
            "Names get no warning"
        )
