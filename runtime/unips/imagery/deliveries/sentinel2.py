"""Sentinel-2, Levels 1C and 2A. It has no PAN: its 10 m bands sharpen the others."""

import posixpath
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from unips.errors import InputError, InputWarning
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import number, read_xml, text_of
from unips.imagery.deliveries.product import Found, Image, Product
from unips.imagery.labels import REFLECTANCE, Label

# In the order of the metadata's band ids: the name, pixel size in metres, and ESA's centre and width in nm.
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
_BAND_FILE = r"(?P<scene>.*T\d\d[A-Z]{3}(_\d{8}T\d{6})?)_(?P<band>B[018][\dA])(_(?P<metres>\d\d)m)?\.(jp2|tiff?)"


def find(listing: Listing) -> list[Found]:
    """One scene for each tile, with each band at its native resolution."""
    scenes: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name, match in listing.matching(_BAND_FILE):
        band, (root, granule, _) = match["band"].upper(), name.upper().rpartition("GRANULE/")
        # Level-2A repeats bands at other pixel sizes, and QI_DATA has masks by the same names.
        if (
            band in BANDS
            and int(match["metres"] or BANDS[band][1]) == BANDS[band][1]
            and "QI_DATA/" not in name.upper()
        ):
            scenes[name[: len(root)] if granule else "", match["scene"].upper()][band] = name
    found = []
    for (root, scene), bands in scenes.items():
        indexes = [name for name, _ in listing.matching(r"MTD_MSIL(1C|2A)\.xml") if name.startswith(root)]
        indexes.sort(key=lambda name: name.count("/"))
        title = posixpath.basename(root.rstrip("/")) or scene
        found.append(Found(title, indexes[:1], partial(_read, listing, title, bands, indexes[:1])))
    return found


def label_of(band: str) -> Label:
    """The band's name and nominal wavelength."""
    name, _, centre, width = BANDS[band]
    return Label(name, band, round(centre / 1000, 4), width / 1000, nodata=0, saturation_flag=SATURATED)


def _described(band: str, metadata: Element) -> Label:
    """The band's label, with the wavelength and calibration in the product's metadata."""
    label, band_id = label_of(band), list(BANDS).index(band)
    if centre := number(text_of(metadata.find(f".//Spectral_Information[@bandId='{band_id}']"), "CENTRAL")):
        label = replace(label, wavelength=round(centre / 1000, 4))
    tags = "BOA_QUANTIFICATION_VALUE", "L2A_BOA_QUANTIFICATION_VALUE", "QUANTIFICATION_VALUE"
    quantification = next(filter(None, (number(text_of(metadata, tag)) for tag in tags)), None)
    if quantification is None:
        return label
    offsets = (number(text_of(metadata, f"{kind}_ADD_OFFSET[@band_id='{band_id}']")) for kind in ("BOA", "RADIO"))
    return replace(
        label, scale=1 / quantification, offset=next(filter(None, offsets), 0) / quantification, unit=REFLECTANCE
    )


def from_bands(path: str, scene: str, sensor: str, images: dict[str, Image]) -> Product:
    """The product whose bands are these `images`, which are keyed as BANDS is."""
    sharp = [images[band] for band in BANDS if band in images and BANDS[band][1] == 10]
    coarse = [replace(images[b], optional=BANDS[b][1] == 60) for b in BANDS if b in images and BANDS[b][1] > 10]
    if not sharp or not coarse:
        lacking = "20 m bands" if sharp else "10 m bands (B02, B03, B04 and B08)"
        raise InputError(f"{path} holds none of the {lacking} of {scene}: download the whole product")
    if absent := [band for band in BANDS if BANDS[band][1] < 60 and band not in images]:
        warnings.warn(f"{path} lacks {', '.join(absent)}, so the result does too", InputWarning, stacklevel=2)
    return Product(scene, sensor, sharp, coarse, keeps_sharp=True)


def _read(listing: Listing, scene: str, bands: dict[str, str], indexes: list[str]) -> Product:
    metadata = read_xml(listing, indexes[0]) if indexes else Element("none")
    sensor = f"{text_of(metadata, 'SPACECRAFT_NAME') or 'Sentinel-2'} {text_of(metadata, 'PROCESSING_LEVEL')}".strip()
    images = {band: Image([listing.piece(name)], [_described(band, metadata)]) for band, name in bands.items()}
    return from_bands(listing.path, scene, sensor, images)
