"""Sentinel-2's STAC items. Each catalogue names the bands, and states the offset, in a way of its own."""

import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import urlsplit

from unips.imagery.deliveries.metadata import number
from unips.imagery.deliveries.product import Image, Piece, Product
from unips.imagery.deliveries.vendors import sentinel2
from unips.imagery.deliveries.vendors.stac_bands import Asset, Fields, label_of
from unips.imagery.labels import Label

_BAND_OF = {alias: band for band, (name, *_) in sentinel2.BANDS.items() for alias in (band, name.upper())}
_BAND_OF |= {band.replace("B0", "B"): band for band in sentinel2.BANDS}
_BAND_OF |= {"REDEDGE071": "B05", "REDEDGE075": "B06", "REDEDGE078": "B07"}
_BASELINE_KEYS = "s2:processing_baseline", "sentinel:processing_baseline", "processing:version"
_OFFSET_APPLIED_KEYS = "earthsearch:boa_offset_applied", "sentinel:boa_offset_applied"
_NAME_KEYS = "s2:product_uri", "s2:product_type", "product:type", "processing:level"


def is_sentinel2(properties: Fields) -> bool:
    names = (str(properties.get(key)) for key in ("platform", "constellation"))
    return any(re.match(r"sentinel[-_ ]?2|s2[a-d]$", name, re.IGNORECASE) for name in names)


def _band(asset: Asset) -> str | None:
    """ESA's name for the asset's band: from the band's name, else a key such as B05_20m, else the common name."""
    if len(asset.bands) > 1:
        return None
    names = asset.bands[0].get("name"), re.sub(r"[-_](\d\dm|jp2)$", "", asset.key), asset.bands[0].get("common_name")
    return next(filter(None, (_BAND_OF.get(str(name).upper()) for name in names)), None)


def _is_jpeg2000(asset: Asset) -> bool:
    return urlsplit(asset.link).path.lower().endswith(".jp2") or "jp2" in str(asset.bands[0].get("type"))


def _is_resampled(asset: Asset, band: str) -> bool:
    """Whether this is one of Level-2A's copies of the band at another pixel size."""
    named = re.search(r"[_R](\d\d)m\b", f"{asset.key} {urlsplit(asset.link).path}")
    stated = number(asset.bands[0].get("spatial_resolution")) or number(asset.bands[0].get("gsd"))
    return (int(named[1]) if named else stated) not in (None, sentinel2.BANDS[band][1])


def _label(asset: Asset, band: str, item: Fields) -> Label:
    """The offset is the asset's own, or else that of the processing baseline, unless the catalogue has applied it."""
    properties, fields = item.get("properties") or {}, asset.bands[0]
    stated = label_of(fields, properties)
    label = replace(sentinel2.label_of(band), acquisition=stated.acquisition)
    names = " ".join(map(str, [*map(properties.get, _NAME_KEYS), item.get("id"), item.get("collection")]))
    baseline = next(filter(None, (number(properties.get(key)) for key in _BASELINE_KEYS)), None)
    offset = number(fields.get("offset"))
    # Earth Search subtracts 1000 from its own GeoTIFFs, yet still states ESA's offset. Its JPEG 2000s are ESA's files.
    if not _is_jpeg2000(asset) and any(str(properties.get(key)).lower() == "true" for key in _OFFSET_APPLIED_KEYS):
        offset = 0
    if offset is None:
        offset = sentinel2.baseline_offset(baseline or sentinel2.baseline_in(names))
    if offset is None and "scale" not in fields:
        return replace(label, why_uncalibrated="the STAC item gives neither its offset nor the processing baseline")
    return sentinel2.calibrated(label, number(fields.get("scale")) or sentinel2.SCALE, offset or 0, names)


def product_of(path: str, scene: str, item: Fields, assets: list[Asset], locate: Callable[[str], Piece]) -> Product:
    """Of several assets for one band, this prefers the native pixel size, and then a GeoTIFF."""
    offers = [(band, asset) for asset in assets if (band := _band(asset))]
    offers.sort(key=lambda offer: (_is_resampled(offer[1], offer[0]), _is_jpeg2000(offer[1])))
    images: dict[str, Image] = {}
    for band, asset in offers:
        if band not in images:
            images[band] = Image([locate(asset.link)], [_label(asset, band, item)])
    return sentinel2.from_bands(path, scene, "Sentinel-2", images)
