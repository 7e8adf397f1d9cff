"""Airbus's DIMAP products, from Pleiades, Pleiades Neo and SPOT 6 and 7: a DIM file for each of the PAN and the MS.

GDAL's driver is not used. It assigns Pleiades' gains to the wrong bands, and gives a primary product a false CRS.
"""

import posixpath
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from rasterio import Affine
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.rpc import RPC

from unips.errors import InputError
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import acquisition_of, checked_rpcs, number, positive, read_xml, text_of
from unips.imagery.deliveries.product import (
    Found,
    Image,
    Piece,
    Product,
    already_sharpened,
    lone,
    sharpened_copy,
    warn_if_uncalibrated,
)
from unips.imagery.deliveries.views import split_views
from unips.imagery.labels import RADIANCE, REFLECTANCE, Acquisition, Label

NAMES = {"P": "pan", "PAN": "pan", "B0": "blue", "B1": "green", "B2": "red", "B3": "nir"}
NAMES |= {"DB": "coastal", "B": "blue", "G": "green", "R": "red", "RE": "rededge", "NIR": "nir"}
MISSIONS = {"PHR": "Pleiades", "PNEO": "Pleiades Neo"}
CHANNELS = "RED_CHANNEL", "GREEN_CHANNEL", "BLUE_CHANNEL", "ALPHA_CHANNEL"
MOST_IMAGES, MOST_BANDS = 4, 8  # One DIM lists at most so many images, and each has at most so many bands.
# The kind and the time come in either order. Since 2025, Neo's names have a word such as STD before them.
_KIND = r"(P|PAN|P?MS[^_]*)"
_DIM = (
    rf"DIM_(?P<satellite>[A-Z0-9]+)_([A-Z]+_)??"
    rf"((?P<kind>{_KIND})_(?P<stamp>\d+)|(?P<neo_stamp>\d+)_(?P<neo_kind>{_KIND}))(_.*)?\.XML"
)


def _time(stamp: str) -> datetime | None:
    """The time in a name such as 202108271549303, whose last digit is tenths of a second."""
    try:
        return datetime.strptime(stamp[:14], "%Y%m%d%H%M%S")
    except ValueError:
        return None


def find(listing: Listing) -> list[Found]:
    """One scene for each view in each volume."""
    volumes: dict[tuple[str, str], dict[tuple[str, str], str]] = defaultdict(dict)
    for name, match in listing.matching(_DIM):
        kind, stamp = (match["kind"] or match["neo_kind"]).upper(), match["stamp"] or match["neo_stamp"]
        folder = posixpath.dirname(name)
        volume = posixpath.dirname(folder) if posixpath.basename(folder).upper().startswith("IMG_") else folder
        half = "PAN" if kind == "P" else kind.partition("-")[0]
        volumes[volume, match["satellite"].upper()][stamp, half] = name
    found = []
    for (_, satellite), images in volumes.items():
        for stamp, halves in split_views(images, {stamp: _time(stamp) for stamp, _ in images}).items():
            scene = f"{satellite}_{stamp}"
            unusable = None if halves.keys() & {"PAN", "MS"} else sharpened_copy(scene)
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


def _acquisition(dim: Element) -> Acquisition:
    """The sun is given at several places in the scene, and this takes the centre's."""
    places = list(dim.iter("Located_Geometric_Values"))
    centre = min(places, key=lambda place: text_of(place, "LOCATION_TYPE").lower() != "center", default=None)
    time = text_of(centre, "TIME") or f"{text_of(dim, 'IMAGING_DATE')}T{text_of(dim, 'IMAGING_TIME')}"
    return acquisition_of(time, text_of(centre, "SUN_ELEVATION"), text_of(centre, "SUN_AZIMUTH"))


def _shared_label(dim: Element) -> Label:
    """What all of a DIM's bands have in common."""
    special = {
        text_of(e, "SPECIAL_VALUE_TEXT"): number(text_of(e, "SPECIAL_VALUE_COUNT")) for e in dim.iter("Special_Value")
    }
    saturated, processing = int(special.get("SATURATED") or 0), text_of(dim, "RADIOMETRIC_PROCESSING")
    bits = saturated.bit_length() if 0 < saturated < 1 << 16 else None
    label = Label(nodata=special.get("NODATA", 0), bits=bits, acquisition=_acquisition(dim))
    if processing in ("DISPLAY", "SEAMLESS"):
        return replace(label, why_uncalibrated=f"the product was stretched ({processing}): order it as BASIC")
    if processing == "REFLECTANCE":
        # In ten-thousandths, and corrected for Rayleigh scattering. Here 65535 is far above any measurement.
        flag = saturated if bits == 16 else None
        return replace(label, scale=1e-4, unit=REFLECTANCE, corrected_for="atmosphere", saturation_flag=flag)
    return label


def _label(band: str, dim: Element, shared: Label) -> Label:
    """The `shared` label with this band's name, wavelength and calibration."""

    def measure(tag: str) -> Element | None:
        return next((each for each in dim.iter(tag) if each.findtext("BAND_ID", "").strip() == band), None)

    irradiance = positive(text_of(measure("Band_Solar_Irradiance"), "VALUE"))
    label = replace(shared, name=NAMES.get(band, band.lower()), vendor_name=band, solar_irradiance=irradiance)
    shortest, longest = (positive(text_of(measure("Band_Spectral_Range"), edge)) for edge in ("MIN", "MAX"))
    if shortest and longest:
        nanometres = 1000 if longest < 20 else 1  # some products give micrometres
        label = label.spanning(shortest * nanometres, longest * nanometres)
    if label.why_uncalibrated:
        return label
    if measure("Band_Reflectance") is not None:
        label = replace(label, unit=REFLECTANCE, corrected_for="atmosphere")
    # In a reflectance product, Band_Radiance converts the reflectance and not the counts.
    calibration = measure("Band_Reflectance" if label.unit else "Band_Radiance")
    if gain := positive(text_of(calibration, "GAIN")):
        bias = number(text_of(calibration, "BIAS")) or 0
        return replace(label, scale=1 / gain, offset=bias, unit=label.unit or RADIANCE)
    return label if shared.unit else replace(label, unit=None, corrected_for=None)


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
        rpcs = checked_rpcs(values)
    except (AssertionError, StopIteration, ValueError):
        raise InputError(f"{listing.shown(file)} does not hold RPCs") from None
    if text_of(dim, "MISSION") != "PNEO":  # the others count their pixels from 1
        rpcs.line_off -= 1
        rpcs.samp_off -= 1
    return rpcs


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
    except (CRSError, ValueError, OverflowError):  # a custom CRS, which only the image files can give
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


def _pieces(listing: Listing, name: str, files: Element) -> list[Piece]:
    """The image files that one Data_Files element lists."""
    cells = {}
    for file in files.iter("Data_File"):
        row, column = (int(positive(file.get(axis)) or 1) - 1 for axis in ("tile_R", "tile_C"))
        for link in file.iter("DATA_FILE_PATH"):
            cells[listing.linked(name, link.get("href", ""))] = row, column
    return [listing.piece(target, cell) for target, cell in cells.items()]


def _images(listing: Listing, name: str, dim: Element) -> list[Image]:
    """The images that a DIM lists: one, or two for Neo's six bands."""
    groups = [files for files in dim.iter("Data_Files") if files.find(".//Data_File//DATA_FILE_PATH") is not None]
    if not 0 < len(groups) <= MOST_IMAGES:
        raise InputError(f"{listing.shown(name)} is damaged: it lists {len(groups) or 'no'} images")
    images, shared = [], _shared_label(dim)
    geometry = {"rpcs": _rpcs(listing, name, dim), "overlap": _overlap(dim), **_georeferencing(dim)}
    for files in groups:
        bands = _band_ids(files, dim)
        if len(bands) > MOST_BANDS:
            raise InputError(f"{listing.shown(name)} is damaged: it lists {len(bands)} bands in one file")
        images.append(Image(_pieces(listing, name, files), [_label(band, dim, shared) for band in bands], **geometry))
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
    sharp, coarse = _images(listing, halves["PAN"], pan), _images(listing, halves["MS"], ms)
    warn_if_uncalibrated(listing.shown(halves["MS"]), (label for image in coarse for label in image.labels))
    return Product(scene, sensor, sharp, coarse)
