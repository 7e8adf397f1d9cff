"""A STAC 1.0 or 1.1 item, whose assets' band metadata tells the PAN from the MS.

An asset is taken from beside the item if it lies there, and otherwise from its link.
"""

import json
import os
import posixpath
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from unips.errors import InputError, warn, without_secrets
from unips.imagery.deliveries.listing import LARGEST_METADATA, Folder, Listing
from unips.imagery.deliveries.metadata import check_entries, read_text
from unips.imagery.deliveries.product import (
    Found,
    Image,
    Piece,
    Product,
    already_sharpened,
    lone,
    warn_if_uncalibrated,
)
from unips.imagery.deliveries.vendors import landsat, stac_sentinel2
from unips.imagery.deliveries.vendors.maxar_sensors import satellite_of
from unips.imagery.deliveries.vendors.stac_bands import Fields, data_assets, label_of
from unips.imagery.labels import FALLBACKS, Label
from unips.storage.formats import decode_text

WEB = "http", "https"
REMOTE = *WEB, "s3", "gs", "az"
NO_GROUND = "cirrus", "lwir", "lwir11", "lwir12"
PAN_NAMES = "pan", "band_p", "p", "panchromatic"
MTL_KEYS = "mtl.txt", "mtl.xml", "mtl.json", "mtl"
MOST_ASSETS = 1000

Locate = Callable[[str], Piece]  # from an asset's link to its file


def _fetch(url: str) -> tuple[str, bytes]:
    from unips.imagery.files.requests import fetch

    return fetch(url, LARGEST_METADATA)


def _parse(shown: str, text: str) -> Fields | None:
    """The STAC object in this JSON text, or None if it is not one that has assets."""
    if '"stac_version"' not in text:  # spares parsing a large GeoJSON that merely lies in the folder
        return None
    check_entries(shown, text, "{:")
    try:
        item = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return item if isinstance(item, dict) and "stac_version" in item and isinstance(item.get("assets"), dict) else None


@contextmanager
def _checking(path: str, item: Fields) -> Iterator[None]:
    """Turn the errors that a field of the wrong type causes into one that names the item."""
    if len(item["assets"]) > MOST_ASSETS:
        raise InputError(f"{path} has {len(item['assets'])} assets, and the limit is {MOST_ASSETS}")
    try:
        yield
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a well-formed STAC item ({type(error).__name__}: {error})") from None


def find(listing: Listing) -> list[Found]:
    """One scene for each item among the JSON files."""
    found = []
    for name, _ in listing.matching(r".*\.(geo)?json"):
        if (
            listing.index in (None, name)
            and (item := _parse(listing.shown(name), read_text(listing, name)))
            and item.get("type") == "Feature"
        ):
            scene = item["id"] if isinstance(item.get("id"), str) else name
            found.append(Found(scene, [name], partial(_from_file, listing, name, item)))
    return found


def _mtl_links(item: Fields) -> list[str]:
    """The links to a Landsat item's MTL, which holds the calibration that the item lacks."""
    assets = {key.lower(): asset for key, asset in item["assets"].items()}
    return [str(assets[key]["href"]) for key in MTL_KEYS if key in assets]


def _with_mtl(path: str, item: Fields, locate: Locate, shown_mtl: str, text: str) -> Product:
    """The product, calibrated by the MTL that has this `text`."""
    product = _product(path, item, locate, landsat.parse_mtl(shown_mtl, text))
    warn_if_uncalibrated(shown_mtl, (label for image in product.coarse for label in image.labels))
    return product


def _with_remote_mtl(path: str, item: Fields, locate: Locate, url: str) -> Product:
    """The pixels do not depend on the MTL, so a failure to fetch it is only a warning."""
    try:
        _, content = _fetch(url)
    except InputError as error:
        warn(f"{error}. The result has no calibration: put the MTL beside the item, or try again")
        return _product(path, item, locate)
    return _with_mtl(path, item, locate, without_secrets(url), decode_text(content))


def _from_file(listing: Listing, name: str, item: Fields) -> Product:
    """The product of an item on disk or in an archive."""

    def path_of(link: str) -> str:
        return unquote(urlsplit(link).path)

    def on_disk(link: str) -> str | None:
        """The path that a local link leads to. A static catalogue keeps its assets in other folders."""
        if not isinstance(listing, Folder) or urlsplit(link).scheme in REMOTE:
            return None
        from urllib.request import url2pathname

        spellings = [url2pathname(urlsplit(link).path)] if link.startswith("file:") else [link, unquote(link)]
        paths = [os.path.normpath(listing.folder / posixpath.dirname(name) / each) for each in spellings]
        if any(each.replace("\\", "/").startswith("/vsi") for each in (*spellings, *paths)):
            return None  # one of GDAL's virtual file systems, which could name any URL
        return next(filter(os.path.isfile, paths), paths[0])

    def downloaded(link: str) -> str | None:
        """The file that the link leads to, or else one of its name beside the item, if no other asset has that name."""
        path, elsewhere = path_of(link), on_disk(link)
        target = listing.beside(name, path)
        if target or (elsewhere and os.path.isfile(elsewhere)) or file_names[posixpath.basename(path)] > 1:
            return target
        return listing.beside(name, posixpath.basename(path))

    def locate(link: str) -> Piece:
        if target := downloaded(link):
            return listing.piece(target)
        location = link if urlsplit(link).scheme in REMOTE else on_disk(link)
        return Piece(location, location) if location else listing.piece(listing.linked(name, link))

    shown = listing.shown(name)
    with _checking(shown, item):
        paths = {path_of(str(asset.get("href", ""))) for asset in item["assets"].values()}
        file_names = Counter(map(posixpath.basename, paths))
        links = _mtl_links(item)
        for link in links:
            if target := downloaded(link):
                return _with_mtl(shown, item, locate, listing.shown(target), read_text(listing, target))
            if (path := on_disk(link)) and os.path.isfile(path):
                folder = Folder(path, Path(path).parent, depth=0)
                return _with_mtl(shown, item, locate, path, read_text(folder, os.path.basename(path)))
        url = next((link for link in links if urlsplit(link).scheme in WEB), None)
        later = partial(_with_remote_mtl, shown, item, locate, url) if url else None
        return replace(_product(shown, item, locate), fetch_metadata=later)


def from_url(url: str) -> Product:
    """Fetch an item, whose assets must all be remote too."""
    if urlsplit(url).scheme not in WEB:
        raise InputError(f"cannot read {url}: a product's URL must be that of a STAC item, by http or https")
    base, content = _fetch(url)
    item = _parse(url, decode_text(content))
    if item is None:
        raise InputError(f"{url} is not a STAC item. Download any other product, or give PAN MS OUT")

    def locate(link: str) -> Piece:
        target = urljoin(base, link)
        if urlsplit(target).scheme not in REMOTE:
            raise InputError(f"{url} links to {link}, and an item from the network may not name a local file")
        return Piece(target, target)

    with _checking(url, item):
        for link in (urljoin(base, link) for link in _mtl_links(item)):
            if urlsplit(link).scheme in WEB:
                return _with_remote_mtl(url, item, locate, link)
        return _product(url, item, locate)


def _from_landsat(label: Label, mission: str, mtl: landsat.Mtl | None) -> Label:
    """The label with the MTL's calibration. Catalogues call a band B2, OLI_B2 or blue."""
    label = replace(label, nodata=label.nodata or 0, why_uncalibrated=None)
    if mtl is None:
        return replace(label, why_uncalibrated="the item's MTL is out of reach: put that file beside the item")
    if numbered := re.search(r"B(\d\d?)$", label.vendor_name or "", re.IGNORECASE):
        return landsat.described(label, mission, int(numbered[1]), mtl)
    for band, (name, *_) in landsat.bands_of(mission).items():
        if label.name in (name, *FALLBACKS.get(name, ())):
            return landsat.described(label, mission, band, mtl)
    return label


def _known(label: Label, platform: str, mtl: landsat.Mtl | None) -> Label:
    """The label, completed from what the vendor's own module knows of the band."""
    if platform.startswith("LANDSAT"):
        return _from_landsat(label, platform[-1], mtl)
    known = satellite_of(platform).label((label.vendor_name or "").upper().removeprefix("BAND_"))
    return replace(
        label,
        mtf=known.mtf,
        wavelength=label.wavelength or known.wavelength,
        bandwidth=label.bandwidth or known.bandwidth,
        solar_irradiance=label.solar_irradiance or known.solar_irradiance,
    )


def _product(path: str, item: Fields, locate: Locate, mtl: landsat.Mtl | None = None) -> Product:
    """Sort an item's assets into the PAN and the MS."""
    scene, properties, assets = str(item.get("id", path)), item.get("properties") or {}, data_assets(item)
    if stac_sentinel2.is_sentinel2(properties):
        return stac_sentinel2.product_of(path, scene, item, assets, locate)

    platform, pans, coarse, seen, carried = str(properties.get("platform", "")).upper(), [], [], set[str](), []
    for asset in assets:
        labels = [_known(label_of(band, properties), platform, mtl) for band in asset.bands]
        names = {label.vendor_name or label.name for label in labels if label.name}
        if asset.key.upper() in landsat.FLAGS:
            continue
        if len(labels) == 1 and (labels[0].name or "").lower() in PAN_NAMES:
            pans.append(Image([locate(asset.link)], labels))
        elif any(label.name in NO_GROUND for label in labels):
            resampled = [replace(label, resampling="bilinear") for label in labels]
            with suppress(InputError):
                carried.append(Image([locate(asset.link)], resampled, optional=True))
        elif any(label.name or label.wavelength for label in labels) and not seen & names:
            coarse.append(Image([locate(asset.link)], labels))
            seen.update(filter(None, names))  # some catalogues offer each band in two formats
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
    for key, asset in item["assets"].items():
        if key.upper() in landsat.FLAGS and asset.get("href"):
            label = Label(key.lower(), key.upper(), resampling="nearest")
            with suppress(InputError):  # No result needs it unless it is named.
                carried.append(Image([locate(str(asset["href"]))], [label], optional=True))
    sensor = f"{properties.get('platform', 'unnamed')} (a STAC item)"
    return Product(scene, sensor, pans[:1], coarse, carried=carried)
