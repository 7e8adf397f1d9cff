"""Gaofen-1 and -2, recognised by their files' names. Their metadata has no calibration."""

import posixpath
from collections import defaultdict
from functools import partial

from unips.imagery.deliveries.listing import Listing
from unips.imagery.deliveries.metadata import read_rpb
from unips.imagery.deliveries.product import Found, Image, Product, lone
from unips.imagery.labels import Label

# The edges are in nanometres, as the operator, CRESDA, gives them.
BANDS = {"blue": (450, 520), "green": (520, 590), "red": (630, 690), "nir": (770, 890)}
BITS = 10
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


def _read(listing: Listing, scene: str, files: Files) -> Product:
    def image(half: str, labels: list[Label]) -> Image:
        rpcs = read_rpb(listing, files[half, "rpb"]) if (half, "rpb") in files else None
        return Image(
            [listing.piece(files[half, "tif"])], labels, rpcs=rpcs, in_sensor_geometry=bool(rpcs) and "L1A" in scene
        )

    if ("PAN", "tif") not in files or ("MS", "tif") not in files:
        raise lone(listing.path, "PAN" if ("PAN", "tif") in files else "MS", scene)
    labels = [
        Label(name, f"B{band}", nodata=0, bits=BITS).spanning(*edges)
        for band, (name, edges) in enumerate(BANDS.items(), 1)
    ]
    return Product(scene, f"Gaofen-{scene[2]}", [image("PAN", [Label("pan", nodata=0)])], [image("MS", labels)])
