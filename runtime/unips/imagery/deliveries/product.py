"""What a family's module makes of a product's metadata."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from rasterio import Affine
from rasterio.crs import CRS
from rasterio.rpc import RPC

from unips.errors import InputError
from unips.imagery.labels import Label


@dataclass(frozen=True)
class Piece:
    """One file of an image, which vendors call a tile."""

    name: str  # for messages
    location: str  # for GDAL
    cell: tuple[int, int] = (0, 0)  # its row and column among the pieces
    corner: tuple[int, int] | None = None  # its first pixel's row and column, if the metadata says


@dataclass(frozen=True, eq=False)
class Image:
    """Pieces that all hold the same bands, with what the metadata says of their place."""

    pieces: list[Piece]
    labels: list[Label]
    crs: CRS | None = None  # this and `transform` serve where the files have none
    transform: Affine | None = None
    rpcs: RPC | None = None
    in_sensor_geometry: bool = False  # if so, any CRS or transform that the files claim is false
    overlap: tuple[int, int] = (0, 0)  # rows and columns that neighbouring pieces share
    optional: bool = False  # whether its bands come only when they are named


@dataclass(frozen=True)
class Product:
    name: str
    sensor: str
    sharp: list[Image]  # the PAN, or the finest bands
    coarse: list[Image]
    keeps_sharp: bool = False  # whether the sharp bands belong in the result too

    def bands(self) -> list[tuple[Image, int]]:
        """Every band that a result could have, as an image and a place in it."""
        images = [*self.sharp, *self.coarse] if self.keeps_sharp else self.coarse
        bands = [(image, place) for image in images for place in range(len(image.labels))]
        if self.keeps_sharp:
            bands.sort(key=lambda band: (band[0].optional, band[0].labels[band[1]].wavelength))
        return bands


@dataclass(frozen=True)
class Found:
    """A scene that a family knows by its files' names. `indexes` are the files that name it alone, best first."""

    name: str
    indexes: Collection[str]
    read: Callable[[], Product]
    spare: bool = False  # whether it is of no use to fuse, so that another scene beside it is surely the one meant


def lone(path: str, kind: str, name: str) -> InputError:
    """`kind` is the half that was found: PAN, MS or SWIR."""
    other = "MS" if kind == "PAN" else "PAN"
    return InputError(
        f"{path} holds only the {kind} of {name}, and no {other}: "
        "name the folder that holds both, or order the bundle of PAN and MS"
    )


def already_sharpened(path: str, name: str) -> InputError:
    return InputError(
        f"{path} holds {name}, which is already pansharpened: use it as it is, or order the bundle of PAN and MS"
    )
