"""Sentinel-2, Levels 1C and 2A. It has no PAN: its 10 m bands sharpen the others."""

import os
import posixpath
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from unips.errors import InputError, warn
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import acquisition_of, number, positive, read_optional_xml, read_xml, text_of
from unips.imagery.deliveries.product import Found, Image, Product, warn_if_uncalibrated
from unips.imagery.labels import REFLECTANCE, Acquisition, Label

# These go by the metadata's band ids. Each has its name, its pixel in metres, and ESA's centre and width in nm.
BANDS = {
    "B01": ("coastal", 60, 442.7, 21),
    "B02": ("blue", 10, 492.4, 66),
    "B03": ("green", 10, 559.8, 36),
    "B04": ("red", 10, 664.6, 31),
    "B05": ("rededge1", 20, 704.1, 15),
    "B06": ("rededge2", 20, 740.5, 15),
    "B07": ("rededge3", 20, 782.8, 20),
    "B08": ("nir", 10, 832.8, 106),
    "B8A": ("nir08", 20, 864.7, 21),
    "B09": ("nir09", 60, 945.1, 20),
    "B10": ("cirrus", 60, 1373.5, 31),
    "B11": ("swir16", 20, 1613.7, 91),
    "B12": ("swir22", 20, 2202.4, 175),
}
SATURATED = 65535
SCALE = 1e-4
# ESA's names, such as T31UET_20200517T103031_B02_10m.jp2, or the band alone, as AWS keeps a tile: R10m/B02.jp2.
_BAND_FILE = r"((?P<scene>.*T\d\d[A-Z]{3}(_\d{8}T\d{6})?)_)?(?P<band>B[018][\dA])(_(?P<metres>\d\d)m)?\.(jp2|tiff?)"
_RESOLUTION_FOLDER = re.compile(r"(^|/)R(\d\d)m$", re.IGNORECASE)
_NOT_BANDS = {"QI_DATA", "QI", "PREVIEW"}  # These folders hold masks and thumbnails, which are named after the bands.
_PRODUCT_METADATA = r"MTD_MSIL(1C|2A)\.xml|product[-_]metadata\.xml"
_TILE_METADATA = r"MTD_TL\.xml|((granule|tile)[-_])?metadata\.xml"


def _band_files(listing: Listing) -> dict[tuple[str, str], dict[str, str]]:
    """Each band's file at its native resolution, by the tile's root folder and its name, which may be empty."""
    scenes: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name, match in listing.matching(_BAND_FILE):
        band, folder = match["band"].upper(), posixpath.dirname(name)
        if band not in BANDS or _NOT_BANDS & set(folder.upper().split("/")):
            continue
        in_folder = _RESOLUTION_FOLDER.search(folder)
        metres = match["metres"] or (in_folder and in_folder[2])
        if metres and int(metres) != BANDS[band][1]:  # Level-2A repeats bands at other pixel sizes
            continue
        if not match["scene"]:
            root = posixpath.join(_RESOLUTION_FOLDER.sub("", folder), "")
        else:
            root = name[: max(name.upper().rfind("GRANULE/"), 0)]
        scenes[root, (match["scene"] or "").upper()][band] = name
    return scenes


def _nearest_above(names: list[str], file: str) -> str | None:
    """The one of `names` that is in the folder of this `file`, or else in the nearest folder above it."""
    above = [name for name in names if file.startswith(name[: name.rfind("/") + 1])]
    return max(above, key=lambda name: name.count("/"), default=None)


def _looks_like_a_tile(bands: dict[str, str]) -> bool:
    """Whether files that are named for their bands alone are Sentinel-2's. Other satellites have a B02.tif too."""
    return "B8A" in bands or any(re.search(r"\.jp2$|\d\dm[./]", name, re.IGNORECASE) for name in bands.values())


def find(listing: Listing) -> list[Found]:
    """One scene for each tile."""
    products, tiles = ([name for name, _ in listing.matching(kind)] for kind in (_PRODUCT_METADATA, _TILE_METADATA))
    found = []
    for (root, scene), bands in _band_files(listing).items():
        if not scene and not _looks_like_a_tile(bands):
            continue
        first = next(iter(bands.values()))
        product = _nearest_above(products, first) or next((name for name in products if name.startswith(root)), None)
        tile = _nearest_above(tiles, first)
        title = posixpath.basename(root.rstrip("/")) or scene or os.path.basename(os.path.abspath(listing.root))
        read = partial(_read, listing, title, bands, product, tile)
        found.append(Found(title, list(filter(None, [product, tile])), read, is_guess=not scene))
    return found


def label_of(band: str) -> Label:
    """The band's name and nominal wavelength."""
    name, _, centre, width = BANDS[band]
    return Label(name, band, round(centre / 1000, 4), width / 1000, nodata=0, saturation_flag=SATURATED)


def baseline_in(names: str) -> float | None:
    """The processing baseline in a product's name (_N0511_) or a tile's id (_N05.11)."""
    match = re.search(r"_N(\d\d)\.?(\d\d)(?!\d)", names)
    return float(f"{match[1]}.{match[2]}") if match else None


def baseline_offset(baseline: float | None) -> float | None:
    """The reflectance at a count of zero. From baseline 04.00, ESA adds 1000 to every count."""
    return None if baseline is None else -0.1 if baseline >= 4 else 0.0


def calibrated(label: Label, scale: float, offset: float, names: str) -> Label:
    """The label as reflectance. `names` are any of the product's names that may tell its level."""
    is_level_2 = re.search(r"(L|MSI|Level-)2A|\bL2\b", names, re.IGNORECASE)
    return replace(
        label, scale=scale, offset=offset, unit=REFLECTANCE, corrected_for="atmosphere" if is_level_2 else "sun"
    )


def _described(label: Label, metadata: Element) -> Label:
    """The label with the wavelength and calibration in the product's metadata."""
    band_id = list(BANDS).index(str(label.vendor_name))
    if centre := positive(text_of(metadata.find(f".//Spectral_Information[@bandId='{band_id}']"), "CENTRAL")):
        label = replace(label, wavelength=round(centre / 1000, 4))
    tags = "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE"
    tag = next((tag for tag in tags if positive(text_of(metadata, tag))), None)
    if tag is None:
        return label
    quantification = float(text_of(metadata, tag))
    offsets = (number(text_of(metadata, f"{kind}_ADD_OFFSET[@band_id='{band_id}']")) for kind in ("BOA", "RADIO"))
    offset = next(filter(None, offsets), 0) / quantification
    return calibrated(label, 1 / quantification, offset, "L2A" if "BOA" in tag else "L1C")


def _by_baseline(label: Label, file: str, names: str) -> Label:
    """The label calibrated without the product's metadata. Only a JPEG 2000 is sure to hold ESA's own counts."""
    offset = baseline_offset(baseline_in(names))
    if offset is None or not file.lower().endswith(".jp2"):
        return replace(label, why_uncalibrated="its offset is unknown: put the product's MTD_MSIL*.xml beside it")
    return calibrated(label, SCALE, offset, names)


def _acquisition(product: Element, tile: Element) -> Acquisition:
    sun = tile.find(".//Mean_Sun_Angle")
    zenith, time = number(text_of(sun, "ZENITH_ANGLE")), text_of(tile, "SENSING_TIME")
    elevation = None if zenith is None else 90 - zenith
    return acquisition_of(time or text_of(product, "PRODUCT_START_TIME"), elevation, text_of(sun, "AZIMUTH_ANGLE"))


def from_bands(path: str, scene: str, sensor: str, images: dict[str, Image]) -> Product:
    """The product whose bands are these `images`, which are keyed as BANDS is."""
    sharp = [images[band] for band in BANDS if band in images and BANDS[band][1] == 10]
    coarse = [replace(images[b], optional=BANDS[b][1] == 60) for b in BANDS if b in images and BANDS[b][1] > 10]
    if not sharp or not coarse:
        lacking = "20 m bands" if sharp else "10 m bands (B02, B03, B04 and B08)"
        raise InputError(f"{path} holds none of the {lacking} of {scene}: download the whole product")
    if absent := [band for band in BANDS if BANDS[band][1] < 60 and band not in images]:
        warn(f"{path} lacks {', '.join(absent)}, so the result does too: download them if you need them")
    return Product(scene, sensor, sharp, coarse, keeps_sharp=True)


def _read(listing: Listing, scene: str, bands: dict[str, str], product: str | None, tile: str | None) -> Product:
    """`product` and `tile` are the two metadata files, if they are there."""
    metadata = read_xml(listing, product) if product else Element("none")
    tile_metadata = read_optional_xml(listing, tile)
    acquisition, images = _acquisition(metadata, tile_metadata), {}
    names = text_of(tile_metadata, "TILE_ID") or scene
    for band, file in bands.items():
        label = replace(label_of(band), acquisition=acquisition)
        label = _described(label, metadata) if product else _by_baseline(label, file, names)
        images[band] = Image([listing.piece(file)], [label])
    if product:
        warn_if_uncalibrated(listing.shown(product), (image.labels[0] for image in images.values()))
    sensor = f"{text_of(metadata, 'SPACECRAFT_NAME') or 'Sentinel-2'} {text_of(metadata, 'PROCESSING_LEVEL')}".strip()
    return from_bands(listing.path, scene, sensor, images)
