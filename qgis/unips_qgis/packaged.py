"""The copy of unips that the plug-in's zip holds: its wheels, or else its source. `qgis/build.py` puts it there."""

from __future__ import annotations

import shutil
from pathlib import Path
from zipfile import BadZipFile, ZipFile

from .errors import PluginError

FOLDER = Path(__file__).with_name("packages")
SOURCE = "source.zip"
SHARED = "shared.zip"  # It holds the files that all the wheels share. A zip with each wheel's name holds the others.


def _suits(part: Path, platform: str) -> bool:
    system, *_, cpu = platform.split("-")
    tag = part.stem.rpartition("-")[2]
    return system in tag and tag.endswith(cpu)


def unpack(platform: str, scratch: Path, folder: Path = FOLDER) -> Path:
    """A file that pip can install. `platform` is as `sysconfig` names it, and a wheel is put together in `scratch`."""
    if (folder / SOURCE).is_file():
        return folder / SOURCE
    parts = sorted(folder.glob("unips-*.zip"))
    if not parts:
        raise PluginError(f"{folder} holds no unips: install the plug-in's zip, or give a wheel, a folder or a git URL")
    part = next((part for part in parts if _suits(part, platform)), None)
    if part is None:
        tags = ", ".join(part.stem.rpartition("-")[2] for part in parts)
        raise PluginError(f"the plug-in holds no wheel for a Python on {platform}, only for {tags}")
    path = scratch / f"{part.stem}.whl"
    shutil.copyfile(folder / SHARED, path)
    try:
        with ZipFile(part) as own, ZipFile(path, "a") as wheel:
            for name in own.namelist():
                wheel.writestr(name, own.read(name))
    except BadZipFile:
        raise PluginError(f"{part} is damaged: install the plug-in's zip again") from None
    return path
