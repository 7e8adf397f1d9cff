"""The options of a result in a file, which are checked once, when they are made."""

import argparse
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from unips.errors import InputError
from unips.limits import check_choice, check_switch
from unips.options.declaring import option

FORMATS = {"GTiff": ".tif", "COG": ".tif", "PNG": ".png", "JPEG": ".jpg"}  # Each has its suffix in a batch.
DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
OUTPUT, ELSEWHERE = "output", "running the tiles elsewhere"

_part = partial(option, section="part of a scene", changes_pixels=True)
_output = partial(option, section=OUTPUT, changes_pixels=True)
_checking = partial(option, section="checking the result", changes_pixels=False)


class Geometry(Protocol):
    """A shape of Shapely, GeoPandas or the like."""

    @property
    def __geo_interface__(self) -> Mapping[str, Any]: ...


Cutline = str | os.PathLike[str] | Mapping[str, Any] | Geometry


def _key_value(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key, value


@dataclass(frozen=True)
class FileOptions:
    """What the user asks of the output file. docs/sharpening.md has the details."""

    window: Sequence[int] | None = _part(
        None, "in the PAN's pixels", type=int, nargs=4, metavar=("COL", "ROW", "WIDTH", "HEIGHT")
    )
    bounds: Sequence[float] | None = _part(
        None, "in the PAN's CRS, or degrees", type=float, nargs=4, metavar=("LEFT", "BOTTOM", "RIGHT", "TOP")
    )
    cutline: Cutline | None = _part(None, "crop and mask to these polygons", metavar="GEOJSON")
    rgb: bool = _output(False, "an 8-bit picture, in true colour or of three chosen bands")
    stretch: Sequence[float] | str | None = _output(
        None,
        "the picture's BLACK WHITE [GAMMA], or BLACK WHITE for each band and then [GAMMA] (default: the scene's)",
        from_flag=",".join,
        nargs="+",
        metavar="VALUE",
    )
    reflectance: bool = _output(False, "top-of-atmosphere reflectance, from a product's counts")
    format: str = _output("GTiff", f"{', '.join(FORMATS)} (default: by the output's suffix)")
    dtype: Any = _output(None, f"{', '.join(DTYPES)}; values are rounded and clipped, not scaled (default: the MS's)")
    creation_options: Mapping[str, Any] | None = _output(
        None,
        "GDAL's creation options",
        flag="co",
        from_flag=dict,
        type=_key_value,
        action="append",
        metavar="NAME=VALUE",
    )
    overwrite: bool = _output(False, "replace the output if it exists", changes_pixels=False)
    resume: bool = _output(False, "continue a run that was stopped", changes_pixels=False)
    report: str | os.PathLike[str] | None = _checking(
        None, "write what was measured and chosen; unips info shows it too", metavar="JSON"
    )
    show: Sequence[str] | str | None = _checking(
        None,
        "put in the report the stretch that rgb would give these bands of the result: auto, or three numbers such as "
        "3,2,1; it may be repeated",
        action="append",
        metavar="BANDS",
    )
    strict: bool = _checking(False, "make any warning an error, and write nothing")
    scheduler: str | None = option(
        None,
        "a Dask cluster whose workers see the same files",
        section=ELSEWHERE,
        changes_pixels=False,
        metavar="ADDRESS",
    )
    progress: bool = option(False, "show progress bars", section=None, changes_pixels=False)

    def __post_init__(self) -> None:
        spellings = {name.lower(): name for name in FORMATS}
        check_choice("format", spellings.get(str(self.format).lower(), self.format), FORMATS)
        if self.dtype is not None:
            check_choice("dtype", self.dtype_name, DTYPES)
        for name in ("rgb", "reflectance", "strict"):
            check_switch(name, getattr(self, name))
        if self.rgb and self.dtype is not None and self.dtype_name != "uint8":
            raise InputError(f"rgb writes uint8, so it cannot go with dtype {self.dtype_name}: give only one")
        if self.stretch is not None and not self.rgb:
            raise InputError("stretch sets the limits of a picture: give rgb too")
        if self.reflectance and not self.rgb and self.dtype_name in ("uint8", "int8"):
            raise InputError(f"dtype {self.dtype_name} is too coarse for reflectance: use uint16, or rgb for a picture")
        self.shown_bands()

    def shown_bands(self) -> list[list[int]]:
        """The three numbers of each choice in `show`, or none for auto."""
        choices = self.show if isinstance(self.show, list | tuple) else [] if self.show is None else [self.show]
        for choice in choices:
            if not re.fullmatch(r"auto|[1-9]\d{0,3}(, ?[1-9]\d{0,3}){2}", str(choice)):
                raise InputError(f"show must be auto, or three bands' numbers such as '3,2,1', not {choice!r:.60}")
        return [[int(number) for number in re.findall(r"\d+", str(choice))] for choice in choices]

    @property
    def suffix(self) -> str:
        return next(suffix for name, suffix in FORMATS.items() if name.upper() == self.format.upper())

    @property
    def cog(self) -> bool:
        return self.format.upper() == "COG"

    @property
    def chosen(self) -> dict[str, str]:
        """The user's creation options, with their names in capitals."""
        return {str(key).upper(): str(value) for key, value in (self.creation_options or {}).items()}

    @property
    def dtype_name(self) -> str:
        name = getattr(self.dtype, "__name__", str(self.dtype)).lower()
        return "uint8" if name == "byte" else name
