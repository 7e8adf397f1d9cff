"""Finding the PAN and the MS in a vendor's product. Each family is one module, whose `find` lists its scenes."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from unips.errors import InputError
from unips.imagery.deliveries.archives import is_archive, open_archive
from unips.imagery.deliveries.listing import DEPTH, Folder, Listing
from unips.imagery.deliveries.product import Found, Product
from unips.imagery.deliveries.vendors import dimap, gaofen, kompsat, landsat, maxar, sentinel2, stac
from unips.imagery.files.reader import PathLike

FAMILIES = {
    "Landsat": landsat,
    "Sentinel-2": sentinel2,
    "Maxar": maxar,
    "Airbus": dimap,
    "Gaofen": gaofen,
    "KOMPSAT": kompsat,
}
# An order's index file stands for every scene in its folder and below.
ORDER_INDEX = re.compile(r"(VOL_.*|SPOT_(LIST|PROD|VOL)|.*README|DeliveryMetadata)\.(XML|TXT)|manifest\.safe", re.I)
# These describe only the PAN or only the MS, so the other image is looked for in the neighbouring folders.
IMAGE_INDEX = re.compile(r"DIM_.*\.XML|.*\.(IMD|TIL)|.*-[PM]\w{3}-.*\.XML", re.I)
SHOWN = 4  # A message lists at most so many names.


def _abridged(names: list[str]) -> str:
    """The first few names, and a count of the rest."""
    return ", ".join(names[:SHOWN]) + (f" and {len(names) - SHOWN} more" if len(names) > SHOWN else "")


def scenes_in(listing: Listing, stac_items: bool = True) -> list[Found]:
    """Every scene among the files, or only those that the index file describes if the user named one."""
    found = [scene for family in FAMILIES.values() for scene in family.find(listing)]
    if listing.index and not ORDER_INDEX.fullmatch(posixpath.basename(listing.index)):
        found = [scene for scene in found if listing.index in scene.indexes]
    # STAC comes last, because an item often lies beside the vendor's own metadata, which is more complete.
    return found if not stac_items or not all(scene.is_guess for scene in found) else stac.find(listing) or found


def _only_scene(listing: Listing) -> Product:
    """Read the listing's one scene, and refuse a listing that has none or several."""
    every = scenes_in(listing)
    found = [scene for scene in every if not scene.unusable] or every[:1]
    if not found:
        held = [posixpath.basename(name) for name in listing.names]
        contents = "" if listing.index else f": it holds {_abridged(held) or 'nothing'}"
        raise InputError(
            f"{listing.path} is not a product that unips knows ({', '.join(FAMILIES)} or a STAC item){contents}. "
            "For other images, give PAN MS OUT"
        )
    if len(found) > 1:
        example = next((f", such as {listing.shown(index)}" for scene in found for index in scene.indexes), "")
        raise InputError(
            f"{listing.path} holds {len(found)} scenes ({_abridged([scene.name for scene in found])}): "
            f"name the folder or the index file of one{example}"
        )
    product = found[0].read()
    return replace(product, left_out=(*product.left_out, *(scene.unusable for scene in every if scene.unusable)))


def _listing_around(path: str) -> Listing:
    """The files of the product that this index file belongs to."""
    file = Path(path)
    if IMAGE_INDEX.fullmatch(file.name):
        folder = Path(os.path.abspath(file)).parent
        if folder.name and os.access(folder.parent, os.R_OK):
            return Folder(path, folder.parent, f"{folder.name}/{file.name}", depth=1)
    return Folder(path, file.parent, file.name, depth=0 if file.suffix.lower() == ".json" else DEPTH)


@contextmanager
def open_product(product: PathLike) -> Iterator[Product]:
    """Read a product's metadata from a folder, an index file, an archive, or a STAC item's URL."""
    path = os.fspath(product)
    if not os.path.exists(path):
        if "://" not in path:
            raise InputError(f"cannot read {path}: no such file or folder")
        yield stac.from_url(path)
        return
    try:
        if os.path.isdir(path):
            listing: Listing | None = Folder(path, Path(path))
        elif not os.path.isfile(path) or not os.path.getsize(path):
            raise InputError(f"{path} is empty")
        else:
            listing = None if is_archive(Path(path)) else _listing_around(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    if listing:
        yield _only_scene(listing)
        return
    with open_archive(Path(path)) as listing:
        yield _only_scene(listing)
