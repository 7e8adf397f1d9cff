"""Maxar's orders from WorldView, GeoEye and QuickBird: an IMD and one or more pieces for each of the PAN and the MS."""

import posixpath
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial

from unips.errors import InputError
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import Groups, number, read_groups, read_rpb, read_xml, xml_groups
from unips.imagery.deliveries.product import Found, Image, Piece, Product, already_sharpened, lone
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label
from unips.options import SENSORS

NAMES = {"P": "pan", "C": "coastal", "B": "blue", "G": "green", "Y": "yellow", "R": "red", "N": "nir", "N2": "nir09"}
NAMES |= {"RE": "rededge", "RE1": "rededge1", "RE2": "rededge2"}
# Each band's edges in nanometres, from the vendor's data sheets, in the order of `options.SENSORS`.
_EIGHT = {"C": (400, 450), "B": (450, 510), "G": (510, 580), "Y": (585, 625), "R": (630, 690), "RE": (705, 745)}
_EIGHT |= {"N": (770, 895), "N2": (860, 1040)}
_GEOEYE = {"B": (450, 510), "G": (510, 580), "R": (655, 690), "N": (780, 920)}
SATELLITES = {
    "QB02": ("QuickBird", {"B": (450, 520), "G": (520, 600), "R": (630, 690), "N": (760, 900)}),
    "GE01": ("GeoEye-1", _GEOEYE),
    "WV02": ("WorldView-2", _EIGHT),
    "WV03": ("WorldView-3", _EIGHT),
    "WV04": ("WorldView-4", _GEOEYE),
}
BITS = 11  # the sensor's depth. The IMD's bitsPerPixel is the file's, 16
# Such as 14JUN20181517-M2AS_R1C1-053792616010_01_P001.TIF, where M is the MS, P the PAN, S sharpened and A SWIR.
_FILE = r".*-(?P<kind>[PMSA])[123][A-Z]{2}(_R(?P<row>\d+)C(?P<column>\d+))?-(?P<order>.+_P\d{3})\.(?P<suffix>\w+)"
_PIXELS = "TIF", "TIFF", "NTF", "NITF", "JP2"

Files = list[tuple[str, re.Match[str]]]


@dataclass(frozen=True)
class _Half:
    """The files of the PAN, or of the MS."""

    listing: Listing
    files: Files

    def named(self, *suffixes: str) -> list[str]:
        """The files that have these suffixes, in the suffixes' order."""
        return [name for suffix in suffixes for name, match in self.files if match["suffix"].upper() == suffix]

    def metadata(self) -> Groups:
        """The IMD's groups, from the IMD itself or else from the XML."""
        for name in self.named("IMD"):
            return read_groups(self.listing, name)
        for name in self.named("XML"):
            return xml_groups(read_xml(self.listing, name)).get("IMD") or {}
        raise InputError(f"{self.listing.shown(self.files[0][0])} has no IMD beside it: without one, give PAN MS OUT")

    def pieces(self) -> list[Piece]:
        """The image's files, at the TIL's offsets. The IMD's image size is ignored, as real orders get it wrong."""
        corners: dict[str, tuple[int, int] | None] = {}
        for til in self.named("TIL"):
            for group in read_groups(self.listing, til).values():
                if isinstance(group, dict) and "FILENAME" in group:
                    top, left = (number(group.get(f"UL{axis}OFFSET")) for axis in ("ROW", "COL"))
                    corner = None if top is None or left is None else (int(top), int(left))
                    corners[self.listing.linked(til, group["FILENAME"])] = corner
        corners = corners or dict.fromkeys(next(filter(None, map(self.named, _PIXELS)), []))
        if not corners:
            raise InputError(f"{self.listing.shown(self.files[0][0])} has no image beside it: download the order again")
        cells = {name: (int(match["row"] or 1) - 1, int(match["column"] or 1) - 1) for name, match in self.files}
        return [self.listing.piece(name, cells.get(name, (0, 0)), corner) for name, corner in corners.items()]


def find(listing: Listing) -> list[Found]:
    """One scene for each part of each order."""
    orders: dict[str, dict[str, Files]] = defaultdict(lambda: defaultdict(list))
    for name, match in listing.matching(_FILE):
        if match["suffix"].upper() in (*_PIXELS, "IMD", "TIL", "RPB", "XML"):
            orders[match["order"].upper()][match["kind"].upper()].append((name, match))
    found = []
    for order, kinds in orders.items():
        halves = {kind: _Half(listing, files) for kind, files in kinds.items()}
        indexes = [name for half in halves.values() for name in half.named("IMD", "TIL", "XML")]
        unusable = not halves.keys() & {"P", "M"}
        found.append(Found(order, indexes, partial(_read, listing.path, order, halves), unusable))
    return found


def label_of(satellite: str, band: str, every_band: list[str]) -> Label:
    """The name, wavelength and MTF gain of the band that has this letter in Maxar's metadata."""
    sensor, edges = SATELLITES.get(satellite.upper(), ("", {}))
    name = "nir08" if band == "N" and "N2" in every_band else NAMES.get(band, band.lower())
    label = Label(name, f"BAND_{band}", nodata=0)
    if band not in edges:
        return label
    gains = SENSORS[sensor.lower()]
    return replace(label, mtf=gains[list(edges).index(band) % len(gains)]).spanning(*edges[band])


def _calibrated(label: Label, band: Groups, imd: Groups) -> Label:
    """The label with the IMD's calibration. Counts that were stretched, or reduced to 8 bits, have none."""
    enhancement = str(imd.get("RADIOMETRICENHANCEMENT", "Off")).upper()
    if number(imd.get("BITSPERPIXEL")) == 8 or enhancement not in ("OFF", "ACOMP"):
        return label
    if enhancement == "ACOMP":
        return replace(label, scale=1e-4, unit=REFLECTANCE)
    factor, bandwidth = number(band.get("ABSCALFACTOR")), number(band.get("EFFECTIVEBANDWIDTH"))
    label = replace(label, bits=BITS)
    return replace(label, scale=factor / bandwidth, unit=RADIANCE) if factor and bandwidth else label


def _satellite(imd: Groups) -> str:
    """The satellite's id, such as WV03."""
    return next((group["SATID"] for group in imd.values() if isinstance(group, dict) and "SATID" in group), "")


def _image(half: _Half, imd: Groups) -> Image:
    """The PAN or the MS. Band order comes from the IMD, since the TIFF always tags its first three as RGB."""
    bands = {key[5:]: group for key, group in imd.items() if key.startswith("BAND_") and isinstance(group, dict)}
    if not bands:
        raise InputError(f"{half.listing.shown(half.named('IMD', 'XML')[0])} is cut short, or lists no bands")
    labels = [_calibrated(label_of(_satellite(imd), band, list(bands)), group, imd) for band, group in bands.items()]
    whole_rpbs = [name for name in half.named("RPB") if not re.search(r"_R\d+C\d+-", posixpath.basename(name), re.I)]
    rpcs = read_rpb(half.listing, whole_rpbs[0]) if whole_rpbs else None
    return Image(half.pieces(), labels, rpcs=rpcs, in_sensor_geometry=imd.get("PRODUCTLEVEL") in ("LV1B", "Stereo1B"))


def _read(path: str, order: str, halves: dict[str, _Half]) -> Product:
    name = f"Maxar order {order}"
    if "S" in halves and "M" not in halves:
        raise already_sharpened(path, name)
    if "P" not in halves and "M" not in halves:
        raise lone(path, "SWIR", name)
    if "M" in halves and str(halves["M"].metadata().get("PANSHARPENALGORITHM", "None")).lower() != "none":
        raise already_sharpened(path, name)
    if "P" not in halves or "M" not in halves:
        raise lone(path, "PAN" if "P" in halves else "MS", name)
    pan_imd, ms_imd = halves["P"].metadata(), halves["M"].metadata()
    sensor = SATELLITES.get(_satellite(ms_imd), (f"Maxar {_satellite(ms_imd)}",))[0]
    return Product(order, sensor, [_image(halves["P"], pan_imd)], [_image(halves["M"], ms_imd)])
