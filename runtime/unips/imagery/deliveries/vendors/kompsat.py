"""KOMPSAT-3 and -3A: a file for each band, and an Aux.xml with the calibration."""

import posixpath
from collections import defaultdict
from dataclasses import replace
from functools import partial
from xml.etree.ElementTree import Element

from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import acquisition_of, number, positive, read_xml, text_of
from unips.imagery.deliveries.product import (
    Found,
    Image,
    Product,
    already_sharpened,
    lone,
    sharpened_copy,
    warn_if_uncalibrated,
)
from unips.imagery.labels import RADIANCE, Acquisition, Label

# The edges are in nanometres, as the products' metadata gives them.
BANDS = {"B": ("blue", 450, 520), "G": ("green", 520, 600), "R": ("red", 630, 690), "N": ("nir", 760, 900)}
BITS = 14
_FILE = r"(?P<scene>K3A?_\d{14}_.*_L1[A-Z])_(?P<band>P_?[BGRN]|[PBGRN])\.tiff?"  # PB, PG, PR and PN are pansharpened


def find(listing: Listing) -> list[Found]:
    """One scene for each product name in each folder."""
    scenes: dict[tuple[str, str], dict[str, str]] = defaultdict(dict)
    for name, match in listing.matching(_FILE):
        scenes[posixpath.dirname(name), match["scene"].upper()][match["band"].upper()] = name
    found = []
    for (_, scene), bands in scenes.items():
        aux = listing.beside(next(iter(bands.values())), f"{scene}_Aux.xml")
        unusable = sharpened_copy(scene) if all(len(band) > 1 for band in bands) else None
        found.append(Found(scene, [aux] if aux else [], partial(_read, listing, scene, bands, aux), unusable))
    return found


def _acquisition(aux: Element) -> Acquisition:
    """The sun is given several times a second, and this takes the entry nearest to the image's centre."""
    centre = text_of(aux.find(".//ImagingCenterTime"), "UTC")  # such as 20210113132920.21
    moment = number(centre) or 0
    nearest = min(
        aux.iter("MetadataBlock"), key=lambda block: abs((number(text_of(block, "Time")) or 0) - moment), default=None
    )
    sun = None if nearest is None else nearest.find("SunAngle")
    return acquisition_of(f"{centre[:8]}T{centre[8:]}", text_of(sun, "Elevation"), text_of(sun, "Azimuth"))


def _label(band: str, aux: Element, acquisition: Acquisition) -> Label:
    """The band's name and wavelength, with its calibration if the Aux.xml has one."""
    name, *edges = BANDS[band]
    label = Label(name, band, nodata=0, bits=BITS, acquisition=acquisition).spanning(*edges)
    for entry in aux.iterfind(".//ImageFileName/.."):
        gain = positive(text_of(entry, "Gain"))
        if gain and text_of(entry, "ImageFileName").upper().rpartition(".")[0].endswith(f"_{band}"):
            return replace(label, scale=gain, offset=number(text_of(entry, "Offset")) or 0, unit=RADIANCE)
    return label


def _read(listing: Listing, scene: str, bands: dict[str, str], aux: str | None) -> Product:
    present = [band for band in BANDS if band in bands]
    if not present and bands.keys() != {"P"}:
        raise already_sharpened(listing.path, scene)
    if not present or "P" not in bands:
        raise lone(listing.path, "MS" if present else "PAN", scene)
    metadata = read_xml(listing, aux) if aux else Element("none")
    pan = Image([listing.piece(bands["P"])], [Label("pan", "P", nodata=0)])
    acquisition = _acquisition(metadata)
    coarse = [Image([listing.piece(bands[band])], [_label(band, metadata, acquisition)]) for band in present]
    if aux:
        warn_if_uncalibrated(listing.shown(aux), (image.labels[0] for image in coarse))
    return Product(scene, f"KOMPSAT-{scene.partition('_')[0][1:]}", [pan], coarse)
