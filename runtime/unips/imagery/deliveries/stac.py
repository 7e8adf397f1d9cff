"""A STAC 1.0 or 1.1 item, whose assets' band metadata tells the PAN from the MS.

An asset is taken from beside the item if it lies there, and otherwise from its link.
"""

import json
import os
import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from http.client import HTTPException
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import urlopen

from unips.errors import InputError
from unips.imagery.deliveries import landsat, maxar, sentinel2
from unips.imagery.deliveries.listing import LARGEST_METADATA, Folder, Listing
from unips.imagery.deliveries.metadata import number, read_text
from unips.imagery.deliveries.product import Found, Image, Piece, Product, already_sharpened, lone
from unips.imagery.labels import Label
from unips.storage.formats import decode_text

REMOTE = "http", "https", "s3", "gs", "az"
NOT_DATA = {"visual", "overview", "thumbnail", "metadata", "cloud", "data-mask"}  # as a role, or as an asset's key
NO_GROUND = "cirrus", "lwir", "lwir11", "lwir12"
PAN_NAMES = "pan", "band_p", "p", "panchromatic"
TIMEOUT = 30  # seconds

Item = dict[str, Any]


def _parse(text: str) -> Item | None:
    """The STAC object in this JSON text, or None if it is not one that has assets."""
    try:
        item = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return item if isinstance(item, dict) and "stac_version" in item and isinstance(item.get("assets"), dict) else None


def find(listing: Listing) -> list[Found]:
    """One scene for each item among the JSON files."""
    found = []
    for name, _ in listing.matching(r".*\.(geo)?json"):
        if (
            listing.index in (None, name)
            and (item := _parse(read_text(listing, name)))
            and item.get("type") == "Feature"
        ):
            found.append(Found(str(item.get("id", name)), [name], partial(_from_file, listing, name, item)))
    return found


def _from_file(listing: Listing, name: str, item: Item) -> Product:
    """The product of an item on disk or in an archive."""

    def beside(link: str) -> str | None:
        path = unquote(urlsplit(link).path)
        return listing.beside(name, path) or listing.beside(name, posixpath.basename(path))

    def locate(link: str) -> Piece:
        if target := beside(link):
            return listing.piece(target)
        if urlsplit(link).scheme in REMOTE:
            return Piece(link, link)
        path = unquote(urlsplit(link).path) if link.startswith("file:") else link
        if isinstance(listing, Folder):  # a static catalogue keeps its assets in other folders
            path = os.path.normpath(listing.folder / posixpath.dirname(name) / path)
            if not path.startswith("/vsi"):
                return Piece(path, path)
        return listing.piece(listing.linked(name, link))

    link = item["assets"].get("MTL.txt")
    mtl = beside(str(link.get("href", ""))) if isinstance(link, dict) else None
    return _product(listing.shown(name), item, locate, read_text(listing, mtl) if mtl else "")


def from_url(url: str) -> Product:
    """Fetch an item, whose assets must all be remote too."""
    if urlsplit(url).scheme not in ("http", "https"):
        raise InputError(f"cannot read {url}: a product's URL must be that of a STAC item, by http or https")
    try:
        with urlopen(url, timeout=TIMEOUT) as response:
            base, item = response.url, _parse(decode_text(response.read(LARGEST_METADATA)))
    except (OSError, HTTPException, ValueError) as error:
        raise InputError(f"cannot read {url}: {getattr(error, 'reason', error)}") from None
    if item is None:
        raise InputError(f"{url} is not a STAC item. Download any other product, or give PAN MS OUT")

    def locate(link: str) -> Piece:
        target = urljoin(base, link)
        if urlsplit(target).scheme not in REMOTE:
            raise InputError(f"{url} links to {link}, and an item from the network may not name a local file")
        return Piece(target, target)

    return _product(url, item, locate, "")


def _labels(asset: Item) -> list[Label]:
    """A label for each band that the asset describes."""
    bands, labels = asset.get("eo:bands") or asset.get("bands") or [], []
    rasters = asset.get("raster:bands") or [{}] * len(bands)
    for band, raster in zip(bands, rasters, strict=False):
        # STAC 1.1 prefixes the fields, and lets the asset state what all its bands share.
        facts = {re.sub("^(eo|raster):", "", key): value for key, value in (asset | raster | band).items()}
        name, bits = facts.get("common_name") or band.get("name"), number(facts.get("bits_per_sample"))
        label = Label(
            name=name and str(name),
            vendor_name=band.get("name") and str(band["name"]),
            wavelength=number(facts.get("center_wavelength")),
            bandwidth=number(facts.get("full_width_half_max")),
            scale=number(facts.get("scale")) or 1,
            offset=number(facts.get("offset")) or 0,
            unit=facts.get("unit") and str(facts["unit"]),
            nodata=number(facts.get("nodata")),
            bits=int(bits) if bits and bits <= 32 else None,
        )
        labels.append(label)
    return labels


def _known(label: Label, platform: str, mtl: str) -> Label:
    """The label, completed from what the vendor's own module knows of the band."""
    vendor_name = (label.vendor_name or "").upper()
    if platform.startswith("LANDSAT") and vendor_name[1:].isdigit():
        label = replace(label, nodata=label.nodata or 0)
        return landsat.calibrated(label, int(vendor_name[1:]), mtl)
    if platform in maxar.SATELLITES:
        known = maxar.label_of(platform, vendor_name.removeprefix("BAND_"), [])
        return replace(
            label,
            mtf=known.mtf,
            wavelength=label.wavelength or known.wavelength,
            bandwidth=label.bandwidth or known.bandwidth,
        )
    return label


def _sentinel2(path: str, scene: str, images: list[Image]) -> Product:
    """Match the assets to Sentinel-2's bands, by ESA's names or the common ones."""
    by_band: dict[str, Image] = {}
    for image in images:
        label = image.labels[0]
        for band, (name, *_) in sentinel2.BANDS.items():
            if len(image.labels) == 1 and (label.vendor_name or "").upper() in (
                band,
                band.replace("B0", "B"),
                name.upper(),
            ):
                known = replace(sentinel2.label_of(band), scale=label.scale, offset=label.offset, unit=label.unit)
                by_band.setdefault(band, replace(image, labels=[known]))
    return sentinel2.from_bands(path, scene, "Sentinel-2", by_band)


def _product(path: str, item: Item, locate: Callable[[str], Piece], mtl: str) -> Product:
    """Sort an item's assets into the PAN and the MS. `locate` turns an asset's link into a file."""
    try:
        scene, properties = str(item.get("id", path)), item.get("properties") or {}
        platform, images = str(properties.get("platform", "")).upper(), []
        for key, asset in item["assets"].items():
            labels = [_known(label, platform, mtl) for label in _labels(asset)]
            if labels and not NOT_DATA & {key.lower(), *(asset.get("roles") or ())}:
                images.append(Image([locate(asset["href"])], labels))
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path} is not a well-formed STAC item ({type(error).__name__}: {error})") from None
    if platform.startswith("SENTINEL-2"):
        return _sentinel2(path, scene, images)

    pans = [image for image in images if [(label.name or "").lower() in PAN_NAMES for label in image.labels] == [True]]
    coarse, seen = [], set(NO_GROUND)
    for image in images:  # some catalogues offer each band in two formats
        names = [label.name if label.name in NO_GROUND else label.vendor_name or label.name for label in image.labels]
        if image not in pans and not seen.intersection(names):
            coarse.append(image)
            seen.update(filter(None, names))
    if not pans and str(properties.get("landsat:correction", "")).startswith("L2"):
        raise InputError(f"{path} {landsat.LEVEL_2}")
    if not pans and not coarse:
        if "visual" in item["assets"]:
            raise already_sharpened(path, f"only the visual image of {scene}")
        raise InputError(f"{path} does not say what bands its assets hold: give their files as PAN MS OUT")
    if not pans or not coarse:
        raise lone(path, "PAN" if pans else "MS", scene)
    if all(image.labels[0].wavelength for image in coarse):  # a catalogue may list an item's assets in any order
        coarse.sort(key=lambda image: image.labels[0].wavelength or 0)
    return Product(scene, f"{properties.get('platform', 'unnamed')} (a STAC item)", pans[:1], coarse)
