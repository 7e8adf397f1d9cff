"""From a band's counts to reflectance at the top of the atmosphere, corrected for the sun's elevation."""

import math
from collections.abc import Sequence
from datetime import date, datetime

from unips.errors import InputError, warn
from unips.imagery.labels import RADIANCE, REFLECTANCE, Acquisition, Label


def earth_sun_distance(time: date) -> float:
    """In astronomical units, by the U.S. Naval Observatory's approximation, which is good to about 1e-4."""
    hour = time.hour if isinstance(time, datetime) else 12
    days_since_j2000 = time.toordinal() - date(2000, 1, 1).toordinal() + (hour - 12) / 24
    mean_anomaly = math.radians(357.529 + 0.98560028 * days_since_j2000)
    return 1.00014 - 0.01671 * math.cos(mean_anomaly) - 0.00014 * math.cos(2 * mean_anomaly)


def _sine_of_elevation(acquisition: Acquisition) -> float:
    elevation = acquisition.sun_elevation
    if elevation is None:
        raise InputError("the metadata does not give the sun's elevation")
    if elevation <= 0:
        raise InputError(f"the sun was below the horizon, at {elevation:g}°")
    return math.sin(math.radians(elevation))


def _radiance_factor(label: Label) -> float:
    """Reflectance is π d² L / (E sin(elevation)), for radiance L, solar irradiance E and the sun's distance d."""
    acquisition, irradiance = label.acquisition, label.solar_irradiance
    distance = acquisition.sun_distance or (acquisition.time and earth_sun_distance(acquisition.time))
    if not irradiance or not distance:
        needed = {"its solar irradiance": irradiance, "the date": distance}
        needed["the sun's elevation"] = acquisition.sun_elevation is not None
        missing = " or ".join(name for name, known in needed.items() if not known)
        raise InputError(f"the metadata gives its radiance, but not {missing}")
    return math.pi * distance**2 / (irradiance * _sine_of_elevation(acquisition))


def _factor(label: Label) -> float:
    """What turns the label's calibrated value into reflectance."""
    if label.unit == RADIANCE:
        return _radiance_factor(label)
    if label.unit == REFLECTANCE and label.corrected_for:
        return 1 / _sine_of_elevation(label.acquisition) if label.corrected_for == "nothing" else 1
    if label.unit == REFLECTANCE:
        raise InputError("its file does not say whether its reflectance is corrected for the sun: give the product")
    if label.unit:
        raise InputError(f"its unit is {label.unit}, which is neither radiance nor reflectance")
    raise InputError(label.why_uncalibrated or "it has no calibration: give the whole product, with its metadata")


def has_reflectance(label: Label) -> bool:
    """Thermal bands and flags have none, and keep their counts."""
    return not label.resampling or label.unit == REFLECTANCE


def reflectance_scaling(labels: Sequence[Label]) -> list[tuple[float, float]]:
    """Each band's scale and offset, so that count × scale + offset is reflectance, with 1 for a white surface.

    The sun's position is that at the scene's centre. A product that the vendor has corrected for the atmosphere cannot
    be taken back to its top, so it gives the vendor's reflectance, with a warning.
    """
    scaling = []
    for number, label in enumerate(labels, 1):
        if not has_reflectance(label):
            scaling.append((1.0, 0.0))
            continue
        try:
            factor = _factor(label)
        except InputError as cause:
            raise InputError(f"cannot compute reflectance for band {label.name or number}: {cause}") from None
        scaling.append((label.scale * factor, label.offset * factor))
    if any(label.corrected_for == "atmosphere" for label in labels):
        warn("the product is already corrected for the atmosphere, so its reflectance is not top-of-atmosphere")
    return scaling
