"""Running `unips sharpen` and `unips info`, and reading what they print."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from .errors import PluginError
from .flags import has_flag
from .process import python_command, run

_BAR = re.compile(r"[^|]*%\|[^|]*\| (?P<done>\d+)/(?P<total>\d+) (?P<unit>\w+), \S+ gone, \S+ left\s*")
_PAN_CRS = re.compile(r"(?:PAN|sharp) .* pixels of \S+, in (?!no CRS)(.+?)(?:, with RPCs)?")


@dataclass(frozen=True)
class Listener:
    """Where a run reports to, and how it learns that the user has cancelled."""

    on_note: Callable[[str], None]
    on_warning: Callable[[str], None]
    on_step: Callable[[str, float], None]  # what is being done, and the percentage that is finished
    is_cancelled: Callable[[], bool]


@dataclass(frozen=True)
class Request:
    """A product, or a PAN and its MS, and how to sharpen them into `out`."""

    inputs: Sequence[str]
    out: str
    bands: Sequence[str] = ()
    bounds: Sequence[float] | None = None
    fast: bool = False
    reflectance: bool = False
    cutline: str | None = None
    show: Sequence[str] = ()  # The report is to hold a stretch for each of these choices of bands.
    flags: Sequence[str] = ()  # These are the user's further flags.
    names: Mapping[str, str] = field(default_factory=dict)  # Messages give these names in place of temporary files.


def plain_text(text: str) -> str:
    """Replace angle brackets. QGIS shows a message as HTML in some places, and would show its escapes in others."""
    return text.replace("<", "‹").replace(">", "›")


def split_bands(text: str) -> list[str]:
    """The names or numbers in a list that the user typed. A space separates only numbers, since a name may hold one."""
    parts = re.split(r"[,;]|(?<=\d)\s+(?=\d)", text)
    return [part.strip() for part in parts if part.strip()]


def _run_unips(python: Path, arguments: Sequence[str], listener: Listener, names: Mapping[str, str]) -> None:
    """Pass on the command's progress, notes and warnings, and raise its error."""
    errors = []

    def on_line(line: str) -> None:
        bar = None if line.startswith("unips") else _BAR.match(line)
        if bar and bar["unit"] == "tiles":
            done, total = int(bar["done"]), int(bar["total"])
            listener.on_step("Sharpening" if done < total else "Finishing the file", 100 * done / max(total, 1))
        line = line[bar.end() :] if bar else line  # A message may follow a bar on its line.
        for path, name in names.items():
            line = line.replace(path, name)
        if error := re.match(r"unips(?: \w+)?: error: (.*)", line):
            errors.append(error[1])
        elif line.startswith("unips: warning: "):
            listener.on_warning(line.removeprefix("unips: warning: "))
        elif line:
            listener.on_note(line.removeprefix("unips: "))

    status = run(python_command(python, "-m", "unips", *arguments), on_line, listener.is_cancelled)
    if status:
        raise PluginError("\n".join(errors) or f"unips ended with status {status}. Any lines above say why")


def _argument(source: str) -> str:
    """A file's absolute path, which cannot be taken for a flag. Any other source, such as a URL, stays as it is."""
    return os.path.abspath(source) if os.path.exists(source) or source.startswith("-") else source


def product_crs(python: Path, product: str, is_cancelled: Callable[[], bool]) -> str:
    """The CRS of a product's PAN, as an authority's code or as WKT."""
    lines: list[str] = []
    listener = Listener(lines.append, lambda warning: None, lambda title, percent: None, is_cancelled)
    _run_unips(python, ["info", _argument(product)], listener, {})
    for line in lines:
        if found := _PAN_CRS.fullmatch(line):
            return found[1]
    raise PluginError(f"an extent needs a local PAN that is on a map, and {product} has none: leave the extent empty")


def _remove_unless_locked(work_folder: Path) -> None:
    """Delete the folder OUT.partial, unless another run has taken it since."""
    with suppress(OSError):
        if sys.platform == "win32":
            (work_folder / "lock").unlink(missing_ok=True)  # fails while a process has it open
        else:
            import fcntl

            with open(work_folder / "lock", "a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        shutil.rmtree(work_folder)


def _arguments(request: Request) -> list[str]:
    """The user's flags follow ours, so that their format wins. The files come last, so that no stray word is OUT."""
    for flag, title, value in (("--bounds", "Extent", request.bounds), ("--cutline", "Outline", request.cutline)):
        if value and has_flag(request.flags, flag):
            raise PluginError(f"the further flags hold {flag}, and the field {title} is filled in too: give only one")
    arguments = ["sharpen", *(f"--show={bands}" for bands in request.show)]
    if Path(request.out).suffix.lower() in (".tif", ".tiff"):
        arguments.append("--format=COG")  # Its overviews let QGIS draw a large result at once.
    if request.bands:
        arguments.append(f"--bands={','.join(request.bands)}")
    if request.bounds:
        arguments += ["--bounds", *map(repr, request.bounds)]
    if request.cutline:
        arguments.append(f"--cutline={request.cutline}")
    if request.fast:
        arguments.append("--fast")
    if request.reflectance:
        arguments.append("--reflectance")
    return [*arguments, *request.flags, "--overwrite", *map(_argument, request.inputs), os.path.abspath(request.out)]


def sharpen(python: Path, request: Request, listener: Listener) -> None:
    """A run that fails or is cancelled leaves the output as it was. Its work is kept only if it has --resume."""
    arguments = _arguments(request)
    target = Path(os.path.realpath(request.out))
    work_folder = target.with_name(f"{target.name[-200:]}.partial")
    keeps_work = os.path.lexists(work_folder) or has_flag(request.flags, "--resume")
    listener.on_step("Measuring the scene", 0)
    try:
        _run_unips(python, arguments, listener, request.names)
    except BaseException as error:
        if not keeps_work:
            _remove_unless_locked(work_folder)
        if not str(error).startswith("unrecognized arguments: --show="):
            raise
        listener.on_warning("unips is older than the plug-in, so the layer gets no style: run 'Set up unips' again")
        sharpen(python, replace(request, show=()), listener)
