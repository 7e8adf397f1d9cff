"""A product's files, in a folder or an archive. Names match in any letter case."""

import os
import posixpath
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from unips.errors import InputError
from unips.imagery.deliveries.product import Piece

DEPTH = 8  # So many levels of subfolders are searched.
MOST_FILES = 200_000  # A folder with more files is no product, and the rest of it is not searched.
LARGEST_METADATA = 32 << 20


def is_hidden(name: str) -> bool:
    """Whether this is a dot file, or one of the resource forks that macOS adds to a zip."""
    return any(part.startswith(".") or part == "__MACOSX" for part in name.split("/"))


class Listing:
    """Names are relative to the product's root, with forward slashes. A subclass says how to open them."""

    def __init__(self, path: str, root: str, names: list[str], index: str | None = None) -> None:
        self.path = path  # as the user gave it
        self.root = root  # for messages
        self.index = index  # the index file that the user named, if any
        self.names: list[str] = []
        self.add(names)

    def add(self, names: list[str]) -> None:
        self.names = sorted([*self.names, *(name for name in names if not is_hidden(name) or name == self.index)])
        self._folded = {name.casefold(): name for name in self.names}

    def location(self, name: str) -> str:
        """The name that GDAL opens this file by."""
        raise NotImplementedError

    def _read(self, name: str, most: int) -> bytes:
        raise NotImplementedError

    def shown(self, name: str) -> str:
        """The file's path as messages give it."""
        return posixpath.normpath(posixpath.join(self.root, name))

    def read(self, name: str) -> bytes:
        """A metadata file's bytes."""
        try:
            data = self._read(name, LARGEST_METADATA + 1)
        except OSError as error:
            raise InputError(f"cannot read {self.shown(name)}: {error.strerror or error}") from None
        if len(data) > LARGEST_METADATA:
            raise InputError(f"{self.shown(name)} is too large for metadata: the limit is {LARGEST_METADATA >> 20} MB")
        return data

    def matching(self, pattern: str) -> Iterator[tuple[str, re.Match[str]]]:
        """Each file whose base name matches this regular expression in full."""
        for name in self.names:
            if match := re.fullmatch(pattern, posixpath.basename(name), re.IGNORECASE):
                yield name, match

    def beside(self, name: str, link: str) -> str | None:
        """The file that a relative `link` in the file `name` leads to. No link leads out of the product."""
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link.replace("\\", "/")))
        return self._folded.get(target.casefold())

    def linked(self, name: str, link: str) -> str:
        """As `beside`, but a missing file is an error."""
        target = self.beside(name, link)
        if target is None:
            raise InputError(f"{self.shown(name)} lists {link}, which is missing: download the product again")
        return target

    def piece(self, name: str, cell: tuple[int, int] = (0, 0), corner: tuple[int, int] | None = None) -> Piece:
        """This file as one piece of an image."""
        return Piece(self.shown(name), self.location(name), cell, corner)


def _files_below(root: Path, depth: int) -> Iterator[str]:
    """The relative path of each file, breadth first, down to `depth` levels of subfolders."""
    waiting = deque([("", depth)])
    while waiting:
        prefix, left = waiting.popleft()
        try:
            entries = list(os.scandir(root / prefix))
        except OSError:
            if not prefix:
                raise
            continue  # an unreadable subfolder, such as lost+found, is not part of the product
        for entry in entries:
            if os.path.isfile(entry):
                yield prefix + entry.name
            elif left and os.path.isdir(entry) and not is_hidden(entry.name):
                waiting.append((f"{prefix}{entry.name}/", left - 1))


class Folder(Listing):
    def __init__(self, path: str, folder: Path, index: str | None = None, depth: int = DEPTH) -> None:
        self.folder = folder.absolute()
        super().__init__(path, str(folder), list(islice(_files_below(folder, depth), MOST_FILES)), index)

    def location(self, name: str) -> str:
        return str(self.folder / name)

    def _read(self, name: str, most: int) -> bytes:
        with (self.folder / name).open("rb") as file:
            return file.read(most)
