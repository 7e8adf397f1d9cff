"""The bands of a STAC item's assets, in the forms of STAC 1.0 and 1.1."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from unips.imagery.deliveries.metadata import acquisition_of, number, positive
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label

Fields = dict[str, Any]  # a JSON object
# An asset that does not describe its band is still recognised by one of these as its key.
COMMON_NAMES = {"pan", "coastal", "blue", "green", "yellow", "red", "rededge", "nir", "nir08", "nir09", "swir16"}
COMMON_NAMES |= {"swir22"}
# As a role, or as an asset's key.
NOT_DATA = {"visual", "overview", "thumbnail", "metadata", "cloud", "cloud-shadow", "saturation", "mask", "data-mask"}
# STAC 1.1 lets an item state these once, for all its assets.
_ITEM_FIELDS = "scale", "offset", "unit", "nodata", "bits_per_sample"
# A band inherits these from its asset, and from the item's band of the same name.
_BAND_FIELDS = {*_ITEM_FIELDS, "common_name", "center_wavelength", "full_width_half_max", "solar_illumination"}
_BAND_FIELDS |= {"gsd", "spatial_resolution", "type", "roles", "view:sun_elevation", "view:sun_azimuth"}
_RADIANCE_SPELLING = re.compile(r"w(atts?)?m2(sr|steradians?)(um|μm|micron|micrometers?)1?|wm2sr1(um|μm)1")


@dataclass(frozen=True)
class Asset:
    key: str
    link: str
    bands: list[Fields]  # each band's own fields over those that it inherits, without their eo: and raster: prefixes


def _unprefixed(fields: Fields) -> Fields:
    return {re.sub("^(eo|raster):", "", key): value for key, value in fields.items() if value is not None}


def _inheritable(fields: Fields) -> Fields:
    return {key: value for key, value in fields.items() if key in _BAND_FIELDS}


def _listed_bands(fields: Fields) -> list[Fields]:
    """STAC 1.0's two lists of bands and STAC 1.1's one, merged."""
    lists = [fields.get(key) or [] for key in ("raster:bands", "eo:bands", "bands")]
    return [_unprefixed(raster | eo | band) for raster, eo, band in zip_longest(*lists, fillvalue=Fields())]


def _holds_data(key: str, asset: Fields) -> bool:
    roles = set(asset.get("roles") or ())
    if "reflectance" in roles:  # a measurement, even if it is offered for display too
        roles.discard("visual")
    return not NOT_DATA & {key.lower(), *roles}


def data_assets(item: Fields) -> list[Asset]:
    """The assets that may hold measurements. One that lists no bands has one, which its own fields describe."""
    properties, assets = item.get("properties") or {}, []
    inherited = {key: value for key, value in _unprefixed(properties).items() if key in _ITEM_FIELDS}
    item_bands = {band["name"]: _inheritable(band) for band in _listed_bands(properties) if "name" in band}
    for key, asset in item["assets"].items():
        if _holds_data(key, asset) and asset.get("href"):
            shared = _inheritable(_unprefixed(asset))
            listed = _listed_bands(asset) or [{}]
            if len(listed) == 1 and key.lower() in COMMON_NAMES:
                shared.setdefault("common_name", key.lower())
            bands = [inherited | item_bands.get(band.get("name"), {}) | shared | band for band in listed]
            assets.append(Asset(key, str(asset["href"]), bands))
    return assets


def _text(value: object) -> str | None:
    """A field as text that a tag can hold. JSON may spell half of a surrogate pair, which UTF-8 cannot."""
    return str(value).encode(errors="replace").decode() if value else None


def _unit(band: Fields) -> str | None:
    """The band's unit, with radiance and reflectance spelt as labels spell them."""
    unit = _text(band.get("unit")) or ""
    letters = "".join(filter(str.isalnum, unicodedata.normalize("NFKC", unit).lower()))
    if _RADIANCE_SPELLING.fullmatch(letters):
        return RADIANCE
    if letters == REFLECTANCE or ("reflectance" in (band.get("roles") or ()) and "scale" in band):
        return REFLECTANCE
    return unit or None


def label_of(band: Fields, properties: Fields) -> Label:
    """What an item with these `properties` says of one band."""
    name, bits, unit = band.get("common_name") or band.get("name"), positive(band.get("bits_per_sample")), _unit(band)
    sun = [band.get(key, properties.get(key)) for key in ("view:sun_elevation", "view:sun_azimuth")]
    if sun[0] is None and (zenith := number(properties.get("s2:mean_solar_zenith"))) is not None:
        sun = [90 - zenith, properties.get("s2:mean_solar_azimuth")]
    return Label(
        name=_text(name),
        vendor_name=_text(band.get("name")),
        wavelength=positive(band.get("center_wavelength")),
        bandwidth=positive(band.get("full_width_half_max")),
        scale=number(band.get("scale")) or 1,
        offset=number(band.get("offset")) or 0,
        unit=unit,
        corrected_for="sun" if unit == REFLECTANCE else None,
        why_uncalibrated="the STAC item does not say how its values give radiance or reflectance",
        solar_irradiance=positive(band.get("solar_illumination")),
        acquisition=acquisition_of(properties.get("datetime") or properties.get("start_datetime"), *sun),
        nodata=number(band.get("nodata")),
        bits=int(bits) if bits and bits <= 32 else None,
    )
