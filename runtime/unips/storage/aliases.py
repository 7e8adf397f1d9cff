"""Links for files whose own names GDAL cannot take. The links last as long as the process."""

import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from unips.storage.formats import decode_text


def is_utf8(name: str) -> bool:
    """Whether a file name is valid UTF-8. Python keeps other bytes as lone surrogates, which rasterio refuses."""
    return not any("\ud800" <= character <= "\udfff" for character in name)


def readable(name: str) -> str:
    """The name as valid Unicode, with any bytes that are not UTF-8 decoded as Windows-1252."""
    return name if is_utf8(name) else decode_text(os.fsencode(name))


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="unips-links-", ignore_cleanup_errors=True)


def _new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch().name))


def _link(link: Path, target: Path) -> None:
    """Windows lets few users make symbolic links. A hard link does as well on the same drive, and a copy anywhere."""
    try:
        link.symlink_to(target)
    except OSError:
        try:
            link.hardlink_to(target)
        except OSError:
            shutil.copyfile(target, link)


def link_as(path: Path, name: str) -> Path:
    """A temporary link to `path`, called `name`."""
    link = _new_folder() / name
    _link(link, path.absolute())
    return link


def utf8_path(path: Path) -> Path:
    """The same file or folder under a name that is valid UTF-8, with its sidecars beside it."""
    path = path.absolute()
    if is_utf8(str(path)):
        return path
    if is_utf8(path.name):
        return link_as(path.parent, "folder") / path.name
    folder = _new_folder()
    for sibling in path.parent.iterdir():
        if sibling.name.startswith(path.stem):
            _link(folder / readable(sibling.name), sibling)
    return folder / readable(path.name)
