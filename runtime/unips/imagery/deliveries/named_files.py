"""A vendor's own files, named as the PAN and the MS. They get the labels and georeferencing that their folder gets."""

import os
import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from difflib import SequenceMatcher
from pathlib import Path

from unips.errors import InputError, ignoring_warnings
from unips.imagery.deliveries import IMAGE_INDEX, scenes_in
from unips.imagery.deliveries.listing import Folder, Listing
from unips.imagery.deliveries.product import Found, Image, Piece, Product

MOST_TRIED = 3  # Of a folder's scenes, so many are read: those whose names are most like the PAN's.


def _likeness(a: str, b: str) -> float:
    return SequenceMatcher(None, a.upper(), b.upper(), autojunk=False).ratio()


def _listing(paths: list[Path]) -> Listing:
    """The files beside these. Sentinel-2 keeps its metadata further up, so its whole folder is listed."""
    if safe := next((folder for folder in paths[0].parents if folder.suffix.upper() == ".SAFE"), None):
        return Folder(str(safe), safe)
    folders = {path.parent for path in paths}
    root = Path(os.path.commonpath(folders))
    listing = Folder(str(root), root, depth=0)
    for folder in folders - {root}:
        listing.add([(folder / name).relative_to(root).as_posix() for name in Folder("", folder, depth=0).names])
    return listing


def _images(path: Path, product: Product, listing: Listing, scene: Found) -> list[Image]:
    """What one of the user's files stands for: the images that it is an index of, its image, or one tile of that."""
    if IMAGE_INDEX.fullmatch(path.name) and any(Path(listing.location(name)) == path for name in scene.indexes):
        return max(product.sharp, product.coarse, key=lambda half: _likeness(half[0].pieces[0].location, str(path)))
    for image in (*product.sharp, *product.coarse, *product.carried):
        for piece in image.pieces:
            if Path(piece.location) == path:
                tile = Image([Piece(piece.name, piece.location)], image.labels)
                return [image if len(image.pieces) == 1 else tile]
    return []


def _narrowed(paths: list[Path], listing: Listing, scene: Found) -> Product | None:
    """The scene with only the named images, in their order. None if any of the files is not its own."""
    product = scene.read()
    sharp, *others = (_images(path, product, listing, scene) for path in paths)
    if not sharp or not all(others):
        return None
    coarse = [replace(image, optional=False) for images in others for image in images]
    return Product(product.name, product.sensor, sharp, coarse)


def product_of_files(pan: str, ms: Sequence[str]) -> Product | None:
    """The product that these local files belong to, or None. The files' own metadata must then do."""
    paths = [Path(os.path.abspath(path)) for path in (pan, *ms)]
    if not all(map(os.path.isfile, paths)):
        return None

    def likeness(scene: Found) -> float:
        return max(_likeness(posixpath.basename(name), paths[0].name) for name in (scene.name, *scene.indexes))

    with ignoring_warnings(), suppress(InputError, OSError, ValueError):
        listing = _listing(paths)
        described = [scene for scene in scenes_in(listing, stac_items=False) if scene.indexes]
        for scene in sorted(described, key=likeness, reverse=True)[:MOST_TRIED]:
            with suppress(InputError):
                if product := _narrowed(paths, listing, scene):
                    return product
    return None
