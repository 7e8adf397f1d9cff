"""Finding scenes in folders of imagery, for training and scoring."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from unips.errors import InputError
from unips.imagery.deliveries.listing import Folder
from unips.imagery.deliveries.product import Product
from unips.imagery.deliveries.vendors import landsat
from unips.imagery.labels import Label

SUFFIXES = (".tif", ".tiff", ".jp2", ".vrt", ".img", ".png")
_PAN = re.compile(r"(?<![a-z])pan(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class SceneFiles:
    name: str
    pan: str | None
    ms: list[str]
    labels: Sequence[Label] = ()  # A product's metadata gives these, one for each file of the MS.


def _landsat_products(folder: Path) -> list[Product]:
    """The Landsat products that lie directly in this folder and have a PAN."""
    products = []
    for found in landsat.find(Folder(str(folder), folder, depth=0)):
        with suppress(InputError):  # with no PAN, its files are plain images
            products.append(found.read())
    return products


def _in_folder(folder: Path) -> Iterator[SceneFiles]:
    """The scenes that lie directly in this folder.

    A Landsat product is one scene. Otherwise each image is one, and `x_pan.tif` is the PAN of `x_ms.tif`.
    """
    if products := _landsat_products(folder):
        for product in products:
            pan, *ms = (image.pieces[0].location for image in (*product.sharp, *product.coarse))
            yield SceneFiles(product.name, pan, ms, [image.labels[0] for image in product.coarse])
        return
    images = {p.stem.lower(): p for p in sorted(folder.iterdir()) if p.suffix.lower() in SUFFIXES and p.name[0] != "."}
    pans = {_PAN.sub("ms", stem): path for stem, path in images.items() if _PAN.search(stem)}
    if "ms_lr" in images and "ms" not in images:  # PAirMax's name for it
        images["ms"] = images.pop("ms_lr")
    for stem, path in images.items():
        if stem in pans or not _PAN.search(stem):
            yield SceneFiles(
                folder.resolve().name if stem == "ms" else path.stem,
                str(pans[stem]) if stem in pans else None,
                [str(path)],
            )


def find_scenes(folders: Sequence[Path]) -> list[SceneFiles]:
    """Every scene in these folders and those below them."""
    scenes = []
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
        below = sorted(path for path in folder.rglob("*") if path.is_dir())
        found = [scene for place in (folder, *below) for scene in _in_folder(place)]
        if not found:
            raise InputError(f"{folder} holds no multispectral image ({', '.join(SUFFIXES)})")
        scenes += found
    return scenes
