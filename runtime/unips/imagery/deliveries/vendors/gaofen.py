"""Gaofen-1 and -2, recognised by their files' names. Their metadata has no calibration."""

import math
import posixpath
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from functools import partial
from xml.etree.ElementTree import Element

from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import acquisition_of, number, parse_time, read_optional_xml, read_rpb, text_of
from unips.imagery.deliveries.product import Found, Image, Product, lone
from unips.imagery.labels import Acquisition, Label

# The edges are in nanometres, as the operator, CRESDA, gives them.
BANDS = {"blue": (450, 520), "green": (520, 590), "red": (630, 690), "nir": (770, 890)}
BITS = 10
PEAK = 4095
_FILE = r"(?P<scene>GF[12][A-D]?_.*)-(?P<half>PAN|MSS|MUX)(?P<camera>\d?)\.(?P<suffix>tiff?|xml|rpb)"

Files = dict[tuple[str, str], str]  # keyed by PAN or MS, and by the suffix's first three letters


def find(listing: Listing) -> list[Found]:
    """One scene for each camera's files in each folder."""
    scenes: dict[tuple[str, str, str], Files] = defaultdict(dict)
    for name, match in listing.matching(_FILE):
        half = "PAN" if match["half"].upper() == "PAN" else "MS"
        scenes[posixpath.dirname(name), match["scene"].upper(), match["camera"]][half, match["suffix"][:3].lower()] = (
            name
        )
    return [
        Found(
            scene, [name for (_, kind), name in files.items() if kind == "xml"], partial(_read, listing, scene, files)
        )
        for (_, scene, _), files in scenes.items()
        if any(kind == "tif" for _, kind in files)
    ]


def _rough_sun_elevation(time: datetime, latitude: float, longitude: float) -> float:
    """In degrees, to within about five. The equation of time is ignored."""
    declination = math.radians(-23.44 * math.cos(2 * math.pi * (time.timetuple().tm_yday + 10) / 365))
    hour_angle, north = math.radians(15 * (time.hour + time.minute / 60 - 12) + longitude), math.radians(latitude)
    sine = math.sin(north) * math.sin(declination) + math.cos(north) * math.cos(declination) * math.cos(hour_angle)
    return math.degrees(math.asin(max(-1, min(sine, 1))))


def _acquisition(metadata: Element) -> Acquisition:
    """The XML gives Beijing time. Its SolarZenith is kept only if it fits that time and place as a zenith angle."""
    time = f"{text_of(metadata, 'CenterTime')}+08:00"
    zenith, latitude, longitude = (
        number(text_of(metadata, tag)) for tag in ("SolarZenith", "TopLeftLatitude", "TopLeftLongitude")
    )
    moment, elevation = parse_time(time), None
    if isinstance(moment, datetime) and zenith is not None and latitude is not None and longitude is not None:
        fits = abs(90 - zenith - _rough_sun_elevation(moment, latitude, longitude)) < 5
        elevation = round(90 - zenith, 6) if fits else None
    return acquisition_of(time, elevation, text_of(metadata, "SolarAzimuth"))


def _read(listing: Listing, scene: str, files: Files) -> Product:
    def image(half: str, labels: list[Label]) -> Image:
        rpcs = read_rpb(listing, files[half, "rpb"]) if (half, "rpb") in files else None
        return Image(
            [listing.piece(files[half, "tif"])], labels, rpcs=rpcs, in_sensor_geometry=bool(rpcs) and "L1A" in scene
        )

    if ("PAN", "tif") not in files or ("MS", "tif") not in files:
        raise lone(listing.path, "PAN" if ("PAN", "tif") in files else "MS", scene)
    acquisition = _acquisition(read_optional_xml(listing, files.get(("MS", "xml"))))
    why = "Gaofen's metadata has no calibration: CRESDA publishes each year's gains separately"
    shared = Label(nodata=0, bits=BITS, peak=PEAK, acquisition=acquisition, why_uncalibrated=why)
    labels = [
        replace(shared, name=name, vendor_name=f"B{band}").spanning(*edges)
        for band, (name, edges) in enumerate(BANDS.items(), 1)
    ]
    return Product(scene, f"Gaofen-{scene[2]}", [image("PAN", [Label("pan", nodata=0)])], [image("MS", labels)])
