"""Airbus's DIMAP products, from Pleiades, Pleiades Neo and SPOT 6 and 7: a DIM file for each of the PAN and the MS.

GDAL's driver is not used. It assigns Pleiades' gains to the wrong bands, and gives a primary product a false CRS.
"""

import posixpath
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from rasterio import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.rpc import RPC

from unips.errors import InputError
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import number, read_xml, text_of
from unips.imagery.deliveries.product import Found, Image, Product, already_sharpened, lone
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label

NAMES = {"P": "pan", "PAN": "pan", "B0": "blue", "B1": "green", "B2": "red", "B3": "nir"}
NAMES |= {"DB": "coastal", "B": "blue", "G": "green", "R": "red", "RE": "rededge", "NIR": "nir"}
MISSIONS = {"PHR": "Pleiades", "PNEO": "Pleiades Neo"}
CHANNELS = "RED_CHANNEL", "GREEN_CHANNEL", "BLUE_CHANNEL", "ALPHA_CHANNEL"
_DIM = r"DIM_(?P<satellite>[A-Z0-9]+)_(?P<a>[^_]+)_(?P<b>[^_]+)(_.*)?\.XML"  # a and b are the kind and the time


def find(listing: Listing) -> list[Found]:
    """A volume's PAN and MS belong together. Only if it has more than one of either are they paired by their times."""
    volumes: dict[tuple[str, str], list[tuple[str, str, str]]] = defaultdict(list)
    for name, match in listing.matching(_DIM):
        kind, time = (match["b"], match["a"]) if match["a"].isdigit() else (match["a"], match["b"])
        folder = posixpath.dirname(name)
        volume = posixpath.dirname(folder) if posixpath.basename(folder).upper().startswith("IMG_") else folder
        half = {"P": "PAN", "MS-FS": "MS"}.get(kind.upper(), kind.upper().partition("-")[0])
        volumes[volume, f"{match['satellite'].upper()}_{time[:8]}"].append((half, time, name))
    found = []
    for (_, day), files in volumes.items():
        has_several = len({half for half, _, _ in files}) < len(files)
        scenes: dict[str, dict[str, str]] = defaultdict(dict)
        for half, time, name in files:
            scenes[day + (time if has_several else files[0][1])[8:]][half] = name
        for scene, halves in scenes.items():
            unusable = not halves.keys() & {"PAN", "MS"}
            found.append(Found(scene, list(halves.values()), partial(_read, listing, scene, halves), unusable))
    return found


def _band_ids(files: Element, dim: Element) -> list[str]:
    """The ids of the bands in these files, in the files' order. A Pleiades file begins with red, which is B2."""
    listed = sorted(files.iter("Raster_Index"), key=lambda band: number(text_of(band, "BAND_INDEX")) or 0)
    if listed:
        return [text_of(band, "BAND_ID") for band in listed]
    display = next(
        (d for d in (files.find(".//Band_Display_Order"), dim.find(".//Band_Display_Order")) if d is not None), None
    )
    return list(dict.fromkeys(filter(None, (text_of(display, channel) for channel in CHANNELS)))) or ["P"]


def _label(band: str, dim: Element) -> Label:
    """The band's name, wavelength and calibration, from the DIM file."""

    def measure(tag: str) -> Element | None:
        return next((each for each in dim.iter(tag) if text_of(each, "BAND_ID") == band), None)

    special = {
        text_of(e, "SPECIAL_VALUE_TEXT"): number(text_of(e, "SPECIAL_VALUE_COUNT")) for e in dim.iter("Special_Value")
    }
    bits = int(special.get("SATURATED") or 0).bit_length() or None
    label = Label(NAMES.get(band, band.lower()), band, nodata=special.get("NODATA", 0), bits=bits)
    shortest, longest = (number(text_of(measure("Band_Spectral_Range"), edge)) for edge in ("MIN", "MAX"))
    if shortest and longest:
        nanometres = 1000 if longest < 20 else 1  # some products give micrometres
        label = label.spanning(shortest * nanometres, longest * nanometres)
    if text_of(dim, "RADIOMETRIC_PROCESSING") in ("DISPLAY", "SEAMLESS"):  # stretched, so no longer calibrated
        return label
    for tag, unit in (("Band_Reflectance", REFLECTANCE), ("Band_Radiance", RADIANCE)):
        if gain := number(text_of(measure(tag), "GAIN")):
            return replace(label, scale=1 / gain, offset=number(text_of(measure(tag), "BIAS")) or 0, unit=unit)
    return label


def _rpcs(listing: Listing, name: str, dim: Element) -> RPC | None:
    """The RPCs in the file that the DIM links to, if it links to one."""
    link = dim.find(".//Rational_Function_Model//COMPONENT_PATH")
    if link is None:
        return None
    file = listing.linked(name, link.get("href", ""))
    model = read_xml(listing, file).find(".//Global_RFM")
    values: dict[str, Any] = {}
    try:
        assert model is not None
        to_image = next(each for each in model if each.tag in ("Inverse_Model", "GroundtoImage_Values"))
        for axis in ("line", "samp", "lat", "long", "height"):
            for term in (f"{axis}_off", f"{axis}_scale"):
                values[term] = float(text_of(model.find("RFM_Validity"), term.upper()))
        for term in ("line_num_coeff", "line_den_coeff", "samp_num_coeff", "samp_den_coeff"):
            values[term] = [float(text_of(to_image, f"{term.upper()}_{index}")) for index in range(1, 21)]
    except (AssertionError, StopIteration, ValueError):
        raise InputError(f"{listing.shown(file)} does not hold RPCs") from None
    if text_of(dim, "MISSION") != "PNEO":  # the others count their pixels from 1
        values["line_off"] -= 1
        values["samp_off"] -= 1
    return RPC(**values)


def _georeferencing(dim: Element) -> dict[str, Any]:
    """The fields of an `Image` that georeference it."""
    if text_of(dim, "PROCESSING_LEVEL") in ("SENSOR", "PRIMARY"):
        return {"in_sensor_geometry": True}
    place: dict[str, Any] = {}
    left, top, across, down = (number(text_of(dim, tag)) for tag in ("ULXMAP", "ULYMAP", "XDIM", "YDIM"))
    if left is not None and top is not None and across and down:
        place["transform"] = Affine(across, 0, left, 0, -down, top)
    code = text_of(dim, "PROJECTED_CRS_CODE") or text_of(dim, "GEODETIC_CRS_CODE")
    try:
        return place | {"crs": CRS.from_epsg(int(code.rpartition(":")[2]))}
    except (CRSError, ValueError):  # a custom CRS, which only the image files can give
        return place


def _overlap(dim: Element) -> tuple[int, int]:
    """The rows and columns that neighbouring pieces share."""
    neo = dim.find(".//NTILES_OVERLAP")
    texts = (
        [text_of(dim, "OVERLAP_ROW"), text_of(dim, "OVERLAP_COL")]
        if neo is None
        else [neo.get("nrows", ""), neo.get("ncols", "")]
    )
    rows, columns = (int(number(text) or 0) for text in texts)
    return rows, columns


def _images(listing: Listing, name: str, dim: Element) -> list[Image]:
    """The images that a DIM lists: one, or two for Neo's six bands."""
    images, rpcs = [], _rpcs(listing, name, dim)
    for files in dim.iter("Data_Files"):
        pieces = []
        for file in files.iter("Data_File"):
            row, column = (int(number(file.get(axis)) or 1) - 1 for axis in ("tile_R", "tile_C"))
            for link in file.iter("DATA_FILE_PATH"):
                pieces.append(listing.piece(listing.linked(name, link.get("href", "")), (row, column)))
        if pieces:
            labels = [_label(band, dim) for band in _band_ids(files, dim)]
            images.append(Image(pieces, labels, rpcs=rpcs, overlap=_overlap(dim), **_georeferencing(dim)))
    if not images:
        raise InputError(f"{listing.shown(name)} lists no image")
    return images


def _read(listing: Listing, scene: str, halves: dict[str, str]) -> Product:
    """`halves` maps PAN and MS to their DIM files."""
    if "MS" not in halves and halves.keys() != {"PAN"}:
        raise already_sharpened(listing.path, f"Airbus product {scene}")
    if "PAN" not in halves or "MS" not in halves:
        raise lone(listing.path, "PAN" if "PAN" in halves else "MS", f"Airbus product {scene}")
    pan, ms = (read_xml(listing, halves[half]) for half in ("PAN", "MS"))
    mission = text_of(ms, "MISSION")
    sensor = f"{MISSIONS.get(mission, mission)} {text_of(ms, 'MISSION_INDEX')}"
    return Product(scene, sensor, _images(listing, halves["PAN"], pan), _images(listing, halves["MS"], ms))
