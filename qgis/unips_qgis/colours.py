"""Choosing the bands of a result to show as red, green and blue. unips itself measures their stretch."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .errors import PluginError

COLOURS = ("red", "green", "blue")
# The usual red, green and blue of an MS with so many bands: RGB, Landsat 8 and 9, and WorldView.
USUAL_BANDS = {3: (1, 2, 3), 7: (4, 3, 2), 8: (5, 3, 2)}
BLUE_FIRST = (3, 2, 1)  # Most other sensors start with blue, green and red.


def parse_shown(numbers: Sequence[str]) -> list[int]:
    """The bands that the user asked to see: none, or three."""
    if len(numbers) not in (0, 3) or not all(number.isdecimal() and int(number) > 0 for number in numbers):
        raise PluginError(f"the bands to show must be three numbers, such as 3,2,1, not {','.join(numbers)}")
    return [int(number) for number in numbers]


def guess_colours(count: int, files: Sequence[str] = ()) -> list[int]:
    """The likely numbers of red, green and blue among an MS's bands, by its files' names or else by their count."""
    endings = [re.split(r"[\W_]", Path(file).stem.lower())[-1].replace("b0", "b") for file in files]
    is_landsat_7 = any(Path(file).name.upper().startswith(("LE07", "LE7")) for file in files)
    for wanted in (COLOURS, ("b3", "b2", "b1") if is_landsat_7 else ("b4", "b3", "b2")):
        if len(files) == count and set(wanted) <= set(endings):
            return [endings.index(ending) + 1 for ending in wanted]
    return list(USUAL_BANDS.get(count, BLUE_FIRST))


def after_picking(numbers: Sequence[int], picked: Sequence[str], count: int) -> list[int]:
    """Where these of an MS's `count` bands are in the result. It is empty unless the user `picked` them all."""
    order: list[int | None] = []
    for entry in picked or ["all"]:
        if ends := re.fullmatch(r"(\d{1,4})(?: *- *(\d{1,4}))?", f"1-{count}" if entry.lower() == "all" else entry):
            first, last = int(ends[1]), int(ends[2] or ends[1])
            order += range(first, last + 1) if first <= last else range(first, last - 1, -1)
        else:
            order.append(None)
    return [order.index(number) + 1 for number in numbers] if set(numbers) <= set(order) else []


def choices(asked: Sequence[int], guess: Sequence[int]) -> list[str]:
    """The values for the command's --show: the bands that the user asked for, or else its own choice and our guess."""
    if asked:
        return [",".join(map(str, asked))]
    return ["auto", ",".join(map(str, guess))] if guess else ["auto"]


class Stretch(NamedTuple):
    """Three bands, the calibrated values that are black and white in each, and a gamma."""

    bands: list[int]
    limits: list[tuple[float, float]]
    gamma: float

    @classmethod
    def of(cls, shown: dict[str, Any], report: dict[str, Any]) -> Stretch:
        """From an entry of the report's `shown`. That has stored values, to which QGIS applies the scale and offset."""
        limits = []
        for number, black, white in zip(shown["bands"], shown["black"], shown["white"]):
            scale, offset = (report["bands"][number - 1][key] for key in ("scale", "offset"))
            limits.append((black * scale + offset, white * scale + offset))
        return cls(shown["bands"], limits, shown["gamma"])


def choose_stretch(report: dict[str, Any], asked: Sequence[int], is_labelled: bool) -> tuple[Stretch, str | None]:
    """The stretch to draw a result with, and a warning if that may not be true colour.

    The report's first entry is for the bands that the user `asked` for, or else unips's own choice. A second is for the
    plug-in's guess, which is used only if no band states its colour.
    """
    first, last = report["shown"][0], report["shown"][-1]
    if first["true_colour"] or first["bands"] == list(asked) or len(set(first["bands"])) == 1:
        return Stretch.of(first, report), None
    if is_labelled:
        warning = "the result lacks a red, green or blue band, so its first three are shown in false colour"
        return Stretch.of(first, report), warning
    text = ",".join(map(str, last["bands"]))
    warning = f"the MS does not say which bands are red, green and blue, so {text} is a guess: see 'Bands to show'"
    return Stretch.of(last, report), warning
