"""The description of a product that each vendor's module builds from its metadata."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from rasterio import Affine
from rasterio.crs import CRS
from rasterio.rpc import RPC

from unips.errors import InputError, warn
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
    """Pieces that all hold the same bands, with the georeferencing that the metadata gives."""

    pieces: list[Piece]
    labels: list[Label]
    crs: CRS | None = None  # this and `transform` are used only if the files have none
    transform: Affine | None = None
    rpcs: RPC | None = None
    in_sensor_geometry: bool = False  # if so, any CRS or transform that the files claim is false
    overlap: tuple[int, int] = (0, 0)  # rows and columns that neighbouring pieces share
    optional: bool = False  # whether its bands are fused only when `--bands` names them


@dataclass(frozen=True)
class LeftOut:
    """A part of a delivery that no result holds."""

    text: str  # what it is, and why
    routine: bool = True  # if not, a user may well have expected it in the result, and is warned


@dataclass(frozen=True)
class Product:
    name: str
    sensor: str
    sharp: list[Image]  # the PAN, or the finest bands
    coarse: list[Image]
    keeps_sharp: bool = False  # whether the sharp bands belong in the result too
    left_out: tuple[LeftOut, ...] = ()
    carried: Sequence[Image] = ()  # Thermal, cirrus and quality bands are optional, and are only resampled.
    # Reads the product again with metadata that has to be fetched, which merely describing a product never does.
    fetch_metadata: "Callable[[], Product] | None" = None

    def bands(self) -> list[tuple[Image, int]]:
        """Every band that a result could have, as an image and an index into its labels."""
        images = [*self.sharp, *self.coarse] if self.keeps_sharp else self.coarse
        bands = [(image, place) for image in images for place in range(len(image.labels))]
        if self.keeps_sharp:
            bands.sort(key=lambda band: (band[0].optional, band[0].labels[band[1]].wavelength))
        return bands + [(image, place) for image in self.carried for place in range(len(image.labels))]


@dataclass(frozen=True)
class Found:
    """A scene that was recognised by its files' names, and whose metadata `read` parses.

    `indexes` are the files by which a user can name this scene alone, the preferred one first.
    """

    name: str
    indexes: Collection[str]
    read: Callable[[], Product]
    unusable: LeftOut | None = None  # set if it has neither a PAN nor an MS, so that any other scene is preferred
    is_guess: bool = False  # whether its files' names say so little that a STAC item among them is preferred


def warn_if_uncalibrated(metadata: str, labels: Iterable[Label]) -> None:
    """Warn of the bands that the file `metadata` should have calibrated, and did not."""
    if bands := [label for label in labels if not label.unit and not label.why_uncalibrated]:
        names = ", ".join(str(label.vendor_name or label.name) for label in bands)
        warn(f"{metadata} gives no calibration for {names}, so the result has none: download it again")


def lone(path: str, kind: str, name: str) -> InputError:
    """The error for an incomplete bundle. `kind` is the image that was found: PAN, MS or SWIR."""
    other = "MS" if kind == "PAN" else "PAN"
    return InputError(
        f"{path} holds only the {kind} of {name}, and no {other}: "
        "name the folder that holds both, or order the bundle of PAN and MS"
    )


def sharpened_copy(name: str) -> LeftOut:
    return LeftOut(f"{name}, which is already pansharpened")


def already_sharpened(path: str, name: str) -> InputError:
    """The error for a product that the vendor has pansharpened."""
    return InputError(
        f"{path} holds {name}, which is already pansharpened: use it as it is, or order the bundle of PAN and MS"
    )
