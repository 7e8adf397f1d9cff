"""Landsat 7, 8 and 9: a file for each band, and an MTL. The bands' edges are the U.S. Geological Survey's."""

import posixpath
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial

from unips.errors import InputError, warn
from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import acquisition_of, check_entries, number, positive, read_text
from unips.imagery.deliveries.product import Found, Image, Product, warn_if_uncalibrated
from unips.imagery.labels import RADIANCE, REFLECTANCE, Acquisition, Label

PAN_BAND = 8
OLI_PEAK = 65_535
# Each band has its name, and its edges in nanometres.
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
# The PAN's detail does not apply to these, which are keyed by the end of their files' names.
CARRIED = {
    "B9": ("cirrus", 1363, 1384),
    "B10": ("lwir11", 10600, 11190),
    "B11": ("lwir12", 11500, 12510),
    "B6_VCID_1": ("lwir", 10400, 12500),
    "B6_VCID_2": ("lwir_high", 10400, 12500),
}
FLAGS = "QA_PIXEL", "BQA", "QA_RADSAT"
# These are in W/(m2 um), as Collection 2 implies. Only older Landsat 7 products, which give radiance, need them.
ETM_IRRADIANCES = {1: 2036, 2: 1856, 3: 1525, 4: 1071, 5: 221.6, 7: 81.36}
LEVEL_2 = (
    "is a Landsat Level-2 product, which has no PAN: "
    "download the same scene's Collection 2 Level-1 product (L1TP), from Landsat 7, 8 or 9"
)
_BAND_FILE = r"(?P<scene>.*?)(?P<kind>_GM|_SR|_ST)?_B(?P<band>\d{1,3})(_VCID_[12])?\.TIFF?"  # GM is a gap mask
_OLD_ETM = re.compile(r"L7[12](?=\d{6}_)", re.IGNORECASE)  # Before 2012, these files ended in _B10 to _B80.
_MISSION = re.compile(r"L[COETM]0?([1-9])|L(7)", re.IGNORECASE)
# A key and its value, in the MTL's text, XML and JSON forms alike.
_FIELD = re.compile(r'\b(\w++)(?:"?[ \t]*+[=:][ \t]*+"?|>\s*+)([^"<,{}\n]*+)')

Mtl = dict[str, str]  # its values by their keys in capitals, without their groups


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


def parse_mtl(shown: str, text: str) -> Mtl:
    """Of a key that is in several groups, the first value is kept."""
    fields = _FIELD.findall(check_entries(shown, text, "=:>"))
    return {key.upper(): value.strip() for key, value in reversed(fields) if value.strip()}


def described(label: Label, mission: str, band: int | str, mtl: Mtl) -> Label:
    """The label with the MTL's date, sun and rescaling: to reflectance if it has that, and otherwise to radiance."""
    time = f"{mtl.get('DATE_ACQUIRED', '')}T{mtl.get('SCENE_CENTER_TIME', '')}"
    acquisition = acquisition_of(time, *map(mtl.get, ("SUN_ELEVATION", "SUN_AZIMUTH", "EARTH_SUN_DISTANCE")))
    if acquisition != Acquisition():
        label = replace(label, acquisition=acquisition)
    for quantity in ("REFLECTANCE", "RADIANCE"):
        scale, offset = (
            positive(mtl.get(f"{quantity}_MULT_BAND_{band}")),
            number(mtl.get(f"{quantity}_ADD_BAND_{band}")),
        )
        if scale and offset is not None:
            label = replace(label, scale=scale, offset=offset)
            if quantity == "REFLECTANCE":
                return replace(label, unit=REFLECTANCE, corrected_for="nothing")
            irradiance = ETM_IRRADIANCES.get(band) if mission == "7" and isinstance(band, int) else None
            return replace(label, unit=RADIANCE, solar_irradiance=irradiance)
    return label


def bands_of(mission: str) -> dict[int, tuple[str, int, int]]:
    """The bands that are fused, for Landsat 7, 8 or 9."""
    return ETM if mission == "7" else OLI


def _fullest_mtl(listing: Listing, mtls: list[str]) -> tuple[str, Mtl]:
    """The name and content of the MTL that has most rescaling factors, so that a damaged one gives way to another."""
    parsed = [(name, parse_mtl(listing.shown(name), read_text(listing, name))) for name in mtls]
    return max(parsed, key=lambda each: sum("_ADD_BAND_" in key for key in each[1]), default=("", {}))


def _carried(listing: Listing, pan: str, mission: str, mtl: Mtl) -> list[Image]:
    """The thermal, cirrus and quality bands that lie beside the PAN's file."""
    stem, suffix = posixpath.basename(pan).rpartition("_")[0], posixpath.splitext(pan)[1]
    labels = {
        key: replace(
            described(Label(name, key, nodata=0).spanning(*edges), mission, key[1:], mtl), resampling="bilinear"
        )
        for key, (name, *edges) in CARRIED.items()
    }
    acquisition = labels["B9"].acquisition
    labels |= {key: Label(key.lower(), key, acquisition=acquisition, resampling="nearest") for key in FLAGS}
    files = {key: listing.beside(pan, f"{stem}_{key}{suffix}") for key in labels}
    return [Image([listing.piece(name)], [labels[key]], optional=True) for key, name in files.items() if name]


def _read(listing: Listing, scene: str, bands: dict[int, str], mtls: list[str]) -> Product:
    path = listing.path
    if PAN_BAND not in bands:
        if re.search("_L2S[PR]_|_S[RT]_B", "".join(bands.values()), re.IGNORECASE):
            raise InputError(f"{path} {LEVEL_2}")
        raise InputError(f"{path} has no panchromatic band (B8). Only Level-1 products of Landsat 7, 8 and 9 have one")
    mtl_name, mtl = _fullest_mtl(listing, mtls)
    match = re.match(r"LANDSAT_?([789])", mtl.get("SPACECRAFT_ID", ""), re.IGNORECASE) or _MISSION.match(scene)
    if match is None:
        raise InputError(f"cannot tell which Landsat took {scene}: name its MTL file, or give PAN MS OUT")
    mission = next(filter(None, match.groups()))
    wanted = bands_of(mission)
    if not wanted.keys() & bands.keys():
        raise InputError(f"{path} holds only the PAN, and none of the reflective bands: download B1 to B7 too")
    if absent := [f"B{band}" for band in wanted if band not in bands]:
        warn(f"{path} lacks {', '.join(absent)}, so the result does too: download them if you need them")

    coarse, why = [], None if mtls else "the product has no MTL file: download that too"
    for band, (name, *edges) in wanted.items():
        if band in bands:
            label = Label(
                name, f"B{band}", nodata=0, peak=None if mission == "7" else OLI_PEAK, why_uncalibrated=why
            ).spanning(*edges)
            coarse.append(Image([listing.piece(bands[band])], [described(label, mission, band, mtl)]))
    warn_if_uncalibrated(listing.shown(mtl_name), (image.labels[0] for image in coarse))
    pan = Image([listing.piece(bands[PAN_BAND])], [Label("pan", "B8", nodata=0)])
    return Product(scene, f"Landsat {mission}", [pan], coarse, carried=_carried(listing, bands[PAN_BAND], mission, mtl))
