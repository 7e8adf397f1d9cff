"""Finding the bands of a Landsat 7, 8 or 9 delivery: a folder, its MTL file, or a tar."""

import os
import re
import tarfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from unips.errors import InputError, InputWarning
from unips.storage.formats import decode_text

PAN_BAND = 8
OLI = {
    1: "coastal",
    2: "blue",
    3: "green",
    4: "red",
    5: "nir",
    6: "swir1",
    7: "swir2",
}  # less cirrus, which sees no ground
ETM = {1: "blue", 2: "green", 3: "red", 4: "nir", 5: "swir1", 7: "swir2"}
# Before 2012, Landsat 7's files ended in _B10 to _B80, and began with L71 or L72.
_BAND_FILE = re.compile(r"(?P<scene>[^/\\]*)_B(?P<band>\d+)\.TIFF?", re.IGNORECASE)
_OLD_ETM = re.compile(r"L7[12](?=\d{6}_)", re.IGNORECASE)
_MISSION = re.compile(r"L[COE]0?([789])|L(7)", re.IGNORECASE)
_LARGEST_MTL = 1_000_000


@dataclass(frozen=True)
class Product:
    pan: str
    ms: list[str]
    names: list[str]


def _scenes(files: dict[str, str]) -> dict[str, dict[int, str]]:
    """Each scene's files by band number, from a map of file names to their locations."""
    scenes: dict[str, dict[int, str]] = defaultdict(dict)
    for name, location in sorted(files.items()):
        match = _BAND_FILE.fullmatch(name)
        if match and not name.startswith("."):  # macOS leaves ._ files beside the real ones
            scene, band = match["scene"], int(match["band"])
            if _OLD_ETM.match(scene):
                scene, band = _OLD_ETM.sub("L7", scene), band // 10
            scenes[scene][band] = location
    return scenes


def _folder_files(folder: Path) -> dict[str, str]:
    return {file.name: str(file) for file in folder.iterdir()}


def _list_product(path: Path) -> tuple[dict[str, str], str]:
    """The product's files, and its MTL's text if that is what the path names."""
    if path.is_dir():
        files = _folder_files(path)
        inner = [folder for folder in path.iterdir() if folder.is_dir() and _scenes(_folder_files(folder))]
        return _folder_files(inner[0]) if len(inner) == 1 and not _scenes(files) else files, ""
    if tarfile.is_tarfile(path):
        with tarfile.open(path) as archive:
            members = [os.path.normpath(member.name) for member in archive if member.isfile()]
        return {os.path.basename(member): f"/vsitar/{{{path.absolute()}}}/{member}" for member in members}, ""
    with path.open("rb") as file:
        text = decode_text(file.read(_LARGEST_MTL)).upper()
    if "LANDSAT" not in text or "FILE_NAME" not in text:
        raise InputError(f"{path} is not a Landsat folder, MTL file or tar; for other images, give PAN MS OUT")
    return {name: location for name, location in _folder_files(path.parent).items() if name.upper() in text}, text


def find_product(path: Path) -> Product:
    try:
        files, metadata = _list_product(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (tarfile.TarError, EOFError) as error:
        raise InputError(f"cannot read {path}, which may be truncated or damaged: {error}") from None
    scenes = _scenes(files)
    if not scenes:
        raise InputError(f"found no Landsat band files, such as *_B8.TIF, for {path}")
    if len(scenes) > 1:
        raise InputError(f"{path} holds {len(scenes)} scenes ({', '.join(scenes)}): name the MTL file of one")
    return _product(path, *scenes.popitem(), metadata)


def find_products(folder: Path) -> dict[str, Product]:
    """Every Level-1 scene in a folder, by name."""
    scenes = _scenes(_folder_files(folder)).items()
    return {
        name: _product(folder, name, bands, "") for name, bands in scenes if PAN_BAND in bands and _MISSION.match(name)
    }


def _product(path: Path, scene: str, bands: dict[int, str], metadata: str) -> Product:
    if PAN_BAND not in bands:
        raise InputError(f"{path} has no panchromatic band (B8). Only Level-1 products of Landsat 7, 8 and 9 have one")
    mission = re.search(r"LANDSAT_?([789])", metadata) or _MISSION.match(scene)
    if mission is None:
        raise InputError(f"cannot tell which Landsat took {scene}: name its MTL file, or give PAN MS OUT")
    wanted = ETM if "7" in mission.groups() else OLI
    present = [band for band in wanted if band in bands]
    if not present:
        raise InputError(f"{path} has none of the reflective bands, B1 to B7")
    if absent := [f"B{band}" for band in wanted if band not in bands]:
        warnings.warn(f"{path} lacks {', '.join(absent)}, so the result does too", InputWarning, stacklevel=2)
    return Product(bands[PAN_BAND], [bands[band] for band in present], [wanted[band] for band in present])
