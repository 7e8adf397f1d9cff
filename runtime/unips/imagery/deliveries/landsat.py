"""Landsat 7, 8 and 9: a file for each band, and an MTL. The bands' edges are the U.S. Geological Survey's."""

import posixpath
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial

from unips.errors import InputError, InputWarning
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import number, read_text
from unips.imagery.deliveries.product import Found, Image, Product
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label

PAN_BAND = 8
# Each band's name and edges in nanometres. The thermal bands are left out, as is cirrus, which does not see the ground.
OLI = {
    1: ("coastal", 435, 451),
    2: ("blue", 452, 512),
    3: ("green", 533, 590),
    4: ("red", 636, 673),
    5: ("nir", 851, 879),
    6: ("swir1", 1566, 1651),
    7: ("swir2", 2107, 2294),
}
ETM = {
    1: ("blue", 441, 514),
    2: ("green", 519, 601),
    3: ("red", 631, 692),
    4: ("nir", 772, 898),
    5: ("swir1", 1547, 1749),
    7: ("swir2", 2064, 2345),
}
LEVEL_2 = (
    "is a Landsat Level-2 product, which has no PAN: "
    "download the same scene's Collection 2 Level-1 product (L1TP), from Landsat 7, 8 or 9"
)
_BAND_FILE = r"(?P<scene>.*?)(?P<kind>_GM|_SR|_ST)?_B(?P<band>\d+)\.TIFF?"  # GM is a gap mask
_OLD_ETM = re.compile(r"L7[12](?=\d{6}_)", re.IGNORECASE)  # before 2012; these files ended in _B10 to _B80
_MISSION = re.compile(r"L[COETM]0?([1-9])|L(7)", re.IGNORECASE)


def find(listing: Listing) -> list[Found]:
    """One scene for each product id in each folder."""
    scenes: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for name, match in listing.matching(_BAND_FILE):
        scene, band = match["scene"].upper(), int(match["band"])
        if _OLD_ETM.match(scene):
            scene, band = _OLD_ETM.sub("L7", scene), band // 10
        if (match["kind"] or "").upper() != "_GM":
            scenes[posixpath.dirname(name), scene][band] = name
    found = []
    for (_, scene), bands in scenes.items():
        mtls = _mtls(listing, scene, bands)
        if mtls or _MISSION.match(scene):
            found.append(Found(scene, mtls, partial(_read, listing, scene, bands, mtls)))
    return found


def _mtls(listing: Listing, scene: str, bands: dict[int, str]) -> list[str]:
    """The scene's MTL files, the preferred one first. A renamed MTL is recognised by the band files that it lists."""
    folder, band_file = posixpath.split(next(iter(bands.values())))
    named = [name for name, _ in listing.matching(r".*MTL\.(txt|xml|json)") if posixpath.dirname(name) == folder]
    own = [name for name in named if _OLD_ETM.sub("L7", posixpath.basename(name)).upper().startswith(scene)]
    others = [listing.index] if listing.index and listing.index.lower().endswith((".txt", ".met")) else []
    if not own and len(named) <= 3:
        others += named
    for name in set(others) - set(own):
        text = read_text(listing, name).upper()
        if "LANDSAT" in text and band_file.upper() in text:
            own.append(name)
    return sorted(own, key=lambda name: (name != listing.index, not name.lower().endswith(".txt")))


def calibrated(label: Label, band: int, mtl: str) -> Label:
    """The label with the MTL's rescaling: to reflectance, not corrected for the sun's elevation, or else radiance."""
    for quantity, unit in (("REFLECTANCE", REFLECTANCE), ("RADIANCE", RADIANCE)):
        # This reads the text, the XML and the JSON alike.
        found = [
            re.search(rf'{quantity}_{term}_BAND_{band}["\s=:>]+([-+.\dE]+)', mtl, re.I) for term in ("MULT", "ADD")
        ]
        scale, offset = (match and number(match[1]) for match in found)
        if isinstance(scale, float) and isinstance(offset, float):
            return replace(label, scale=scale, offset=offset, unit=unit)
    return label


def _read(listing: Listing, scene: str, bands: dict[int, str], mtls: list[str]) -> Product:
    path, mtl = listing.path, read_text(listing, mtls[0]) if mtls else ""
    if PAN_BAND not in bands:
        if re.search("_L2S[PR]_|_S[RT]_B", "".join(bands.values()), re.IGNORECASE):
            raise InputError(f"{path} {LEVEL_2}")
        raise InputError(f"{path} has no panchromatic band (B8). Only Level-1 products of Landsat 7, 8 and 9 have one")
    match = re.search(r"LANDSAT_?([789])", mtl, re.IGNORECASE) or _MISSION.match(scene)
    if match is None:
        raise InputError(f"cannot tell which Landsat took {scene}: name its MTL file, or give PAN MS OUT")
    mission = next(filter(None, match.groups()))
    wanted = ETM if mission == "7" else OLI
    if not wanted.keys() & bands.keys():
        raise InputError(f"{path} holds only the PAN, and none of the reflective bands: download B1 to B7 too")
    if absent := [f"B{band}" for band in wanted if band not in bands]:
        warnings.warn(f"{path} lacks {', '.join(absent)}, so the result does too", InputWarning, stacklevel=2)

    coarse = []
    for band, (name, *edges) in wanted.items():
        if band in bands:
            label = Label(name, f"B{band}", nodata=0).spanning(*edges)
            coarse.append(Image([listing.piece(bands[band])], [calibrated(label, band, mtl)]))
    pan = Image([listing.piece(bands[PAN_BAND])], [Label("pan", "B8", nodata=0)])
    return Product(scene, f"Landsat {mission}", [pan], coarse)
