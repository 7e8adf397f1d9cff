"""Maxar's orders from WorldView, GeoEye and QuickBird: an IMD and one or more pieces for each of the PAN and the MS."""

import posixpath
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

from unips.errors import InputError
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import (
    Groups,
    acquisition_of,
    number,
    positive,
    read_groups,
    read_rpb,
    read_xml,
    subgroups,
    xml_groups,
)
from unips.imagery.deliveries.product import (
    Found,
    Image,
    LeftOut,
    Piece,
    Product,
    already_sharpened,
    lone,
    sharpened_copy,
    warn_if_uncalibrated,
)
from unips.imagery.deliveries.vendors.maxar_sensors import Adjustment, Satellite, satellite_of
from unips.imagery.deliveries.views import split_views
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label
from unips.limits import MAX_BANDS

BITS = 11  # This is the sensor's depth. The IMD's bitsPerPixel, 16, is the file's.
# Such as 14JUN20181517-M2AS_R1C1-053792616010_01_P001.TIF, where M is the MS, P the PAN, S sharpened and A SWIR.
_FILE = (
    r".*?(?P<stamp>\d\d[A-Z]{3}\d{8})?-(?P<kind>[PMSA])[123][A-Z]{2}(_R(?P<row>\d+)C(?P<column>\d+))?"
    r"-(?P<order>.+_P\d{3})\.(?P<suffix>\w+)"
)
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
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

    @property
    def shown_metadata(self) -> str:
        """The file that `metadata` reads, as messages give it."""
        return self.listing.shown(self.named("IMD", "XML")[0])

    def metadata(self) -> Groups:
        """The IMD's groups, from the IMD itself or else from the XML."""
        for name in self.named("IMD"):
            return read_groups(self.listing, name)
        for name in self.named("XML"):
            return subgroups(xml_groups(read_xml(self.listing, name))).get("IMD", {})
        raise InputError(f"{self.listing.shown(self.files[0][0])} has no IMD beside it: without one, give PAN MS OUT")

    def pieces(self) -> list[Piece]:
        """The image's files, at the TIL's offsets. The IMD's image size is ignored, as real orders get it wrong."""
        corners: dict[str, tuple[int, int] | None] = {}
        for til in self.named("TIL"):
            for group in subgroups(read_groups(self.listing, til)).values():
                if isinstance(group.get("FILENAME"), str):
                    top, left = (number(group.get(f"UL{axis}OFFSET")) for axis in ("ROW", "COL"))
                    corner = None if top is None or left is None else (int(top), int(left))
                    corners[self.listing.linked(til, group["FILENAME"])] = corner
        corners = corners or dict.fromkeys(next(filter(None, map(self.named, _PIXELS)), []))
        if not corners:
            raise InputError(f"{self.listing.shown(self.files[0][0])} has no image beside it: download the order again")
        cells = {name: (int(match["row"] or 1) - 1, int(match["column"] or 1) - 1) for name, match in self.files}
        return [self.listing.piece(name, cells.get(name, (0, 0)), corner) for name, corner in corners.items()]


def _time(stamp: str) -> datetime | None:
    """The time in a name such as 14JUN20181517. `strptime` would expect the month in the user's language."""
    try:
        return datetime.strptime(f"{stamp[:2]} {_MONTHS.index(stamp[2:5]) + 1} {stamp[5:]}", "%y %m %d%H%M%S")
    except ValueError:
        return None


def _swir(order: str) -> LeftOut:
    advice = "to sharpen it, give the MS image and the SWIR image as PAN MS OUT"
    return LeftOut(f"the SWIR of order {order}, which is a separate, coarser image: {advice}", routine=False)


def find(listing: Listing) -> list[Found]:
    """One scene for each view of each part of each order."""
    orders: dict[str, dict[tuple[str, str], Files]] = defaultdict(lambda: defaultdict(list))
    for name, match in listing.matching(_FILE):
        if match["suffix"].upper() in (*_PIXELS, "IMD", "TIL", "RPB", "XML"):
            orders[match["order"].upper()][(match["stamp"] or "").upper(), match["kind"].upper()].append((name, match))
    found = []
    for order, images in orders.items():
        views = split_views(images, {stamp: _time(stamp) for stamp, _ in images})
        for stamp, kinds in views.items():
            scene = f"{stamp}-{order}" if len(views) > 1 else order
            halves = {kind: _Half(listing, files) for kind, files in kinds.items()}
            indexes = [name for half in halves.values() for name in half.named("IMD", "TIL", "XML")]
            extras = _swir(scene) if "A" in halves else sharpened_copy(f"order {scene}")
            unusable = None if halves.keys() & {"P", "M"} else extras
            found.append(Found(scene, indexes, partial(_read, listing.path, scene, halves), unusable))
    return found


def _calibrated(label: Label, band: Groups, imd: Groups, adjustment: Adjustment | None) -> Label:
    """The label with the IMD's calibration. The `adjustment` is None if the IMD does not name its satellite."""
    enhancement = str(imd.get("RADIOMETRICENHANCEMENT", "Off")).upper()
    if enhancement not in ("OFF", "ACOMP"):
        return replace(label, why_uncalibrated="the order was stretched for display: order it with DRA off")
    if number(imd.get("BITSPERPIXEL")) == 8:
        return replace(label, why_uncalibrated="the order was reduced to 8 bits: order it in 16")
    if enhancement == "ACOMP":
        return replace(label, scale=1e-4, unit=REFLECTANCE, corrected_for="atmosphere")
    factor, bandwidth = positive(band.get("ABSCALFACTOR")), positive(band.get("EFFECTIVEBANDWIDTH"))
    label = replace(label, bits=BITS)
    if not factor or not bandwidth or not adjustment:
        return label
    return replace(label, scale=adjustment.gain * factor / bandwidth, offset=adjustment.offset, unit=RADIANCE)


def _source_image(imd: Groups) -> Groups:
    """The group that describes the satellite and the sun: IMAGE_1 in an IMD, and IMAGE in the XML."""
    return next((group for group in subgroups(imd).values() if "SATID" in group), {})


def _satellite(imd: Groups) -> Satellite:
    return satellite_of(str(_source_image(imd).get("SATID", "")))


def _labels(imd: Groups, shown: str) -> list[Label]:
    """Band order comes from the IMD, since the TIFF always tags its first three as red, green and blue."""
    bands = {key.removeprefix("BAND_"): group for key, group in subgroups(imd).items() if key.startswith("BAND_")}
    if not 0 < len(bands) <= MAX_BANDS:
        raise InputError(f"{shown} is cut short or damaged: it lists {len(bands) or 'no'} bands")
    source, satellite, labels = _source_image(imd), _satellite(imd), []
    time = source.get("FIRSTLINETIME") or subgroups(imd).get("MAP_PROJECTED_PRODUCT", {}).get("EARLIESTACQTIME")
    acquisition = acquisition_of(time, *(source.get(f"MEAN{key}", source.get(key)) for key in ("SUNEL", "SUNAZ")))
    for band, group in bands.items():
        label = replace(satellite.label(band, "N2" in bands), acquisition=acquisition)
        labels.append(_calibrated(label, group, imd, satellite.adjustment(band) if source else None))
    return labels


def _image(half: _Half, imd: Groups) -> Image:
    labels = _labels(imd, half.shown_metadata)
    whole_rpbs = [name for name in half.named("RPB") if not re.search(r"_R\d+C\d+-", posixpath.basename(name), re.I)]
    rpcs = read_rpb(half.listing, whole_rpbs[0]) if whole_rpbs else None
    return Image(half.pieces(), labels, rpcs=rpcs, in_sensor_geometry=imd.get("PRODUCTLEVEL") in ("LV1B", "Stereo1B"))


def _read(path: str, order: str, halves: dict[str, _Half]) -> Product:
    name = f"Maxar order {order}"
    if "S" in halves and "M" not in halves:
        raise already_sharpened(path, name)
    if "P" not in halves and "M" not in halves:
        raise lone(path, "SWIR", name)
    ms_imd = halves["M"].metadata() if "M" in halves else {}
    if str(ms_imd.get("PANSHARPENALGORITHM", "None")).lower() != "none":
        raise already_sharpened(path, name)
    if "P" not in halves or "M" not in halves:
        raise lone(path, "PAN" if "P" in halves else "MS", name)
    pan, ms = _image(halves["P"], halves["P"].metadata()), _image(halves["M"], ms_imd)
    warn_if_uncalibrated(halves["M"].shown_metadata, ms.labels)
    left_out = (_swir(order),) if "A" in halves else ()
    return Product(order, _satellite(ms_imd).name, [pan], [ms], left_out=left_out)
