"""A product's files, wherever they lie, found in any letter case."""

import os
import posixpath
import re
from collections import deque
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from unips.errors import InputError
from unips.imagery.deliveries.product import Piece

DEPTH = 8
MOST_FILES = 200_000  # a folder with more is no product, and the rest of it is not searched
LARGEST_METADATA = 32 << 20


def is_hidden(name: str) -> bool:
    """macOS leaves ._ files beside the real ones, and a folder of them in a zip."""
    return any(part.startswith(".") or part == "__MACOSX" for part in name.split("/"))


class Listing:
    """Names are relative to the product's root, with forward slashes. A subclass says where they lie."""

    def __init__(self, path: str, root: str, names: list[str], index: str | None = None) -> None:
        self.path = path  # as the user gave it
        self.root = root  # for messages
        self.index = index  # the file that the user named, if one
        self.names = sorted(name for name in names if not is_hidden(name) or name == index)
        self._folded = {name.casefold(): name for name in self.names}

    def location(self, name: str) -> str:
        """The name that GDAL opens this file by."""
        raise NotImplementedError

    def _read(self, name: str, most: int) -> bytes:
        raise NotImplementedError

    def shown(self, name: str) -> str:
        return posixpath.normpath(posixpath.join(self.root, name))

    def read(self, name: str) -> bytes:
        try:
            data = self._read(name, LARGEST_METADATA + 1)
        except OSError as error:
            raise InputError(f"cannot read {self.shown(name)}: {error.strerror or error}") from None
        if len(data) > LARGEST_METADATA:
            raise InputError(f"{self.shown(name)} is too large for metadata: the limit is {LARGEST_METADATA >> 20} MB")
        return data

    def matching(self, pattern: str) -> Iterator[tuple[str, re.Match[str]]]:
        """Each file whose own name, less its folder, is this regular expression."""
        for name in self.names:
            if match := re.fullmatch(pattern, posixpath.basename(name), re.IGNORECASE):
                yield name, match

    def beside(self, name: str, link: str) -> str | None:
        """The file that a relative `link` in the file `name` leads to. No link leads out of the product."""
        target = posixpath.normpath(posixpath.join(posixpath.dirname(name), link.replace("\\", "/")))
        return self._folded.get(target.casefold())

    def linked(self, name: str, link: str) -> str:
        target = self.beside(name, link)
        if target is None:
            raise InputError(f"{self.shown(name)} lists {link}, which is missing: download the product again")
        return target

    def piece(self, name: str, cell: tuple[int, int] = (0, 0), corner: tuple[int, int] | None = None) -> Piece:
        return Piece(self.shown(name), self.location(name), cell, corner)


def _walk(root: Path, depth: int) -> Iterator[str]:
    """Shallow files first."""
    waiting = deque([("", depth)])
    while waiting:
        prefix, left = waiting.popleft()
        try:
            entries = list(os.scandir(root / prefix))
        except OSError:
            if not prefix:
                raise
            continue  # a folder that cannot be listed is not the product's
        for entry in entries:
            if os.path.isfile(entry):
                yield prefix + entry.name
            elif left and os.path.isdir(entry) and not is_hidden(entry.name):
                waiting.append((f"{prefix}{entry.name}/", left - 1))


class Folder(Listing):
    def __init__(self, path: str, folder: Path, index: str | None = None, depth: int = DEPTH) -> None:
        self.folder = folder.absolute()
        super().__init__(path, str(folder), list(islice(_walk(folder, depth), MOST_FILES)), index)

    def location(self, name: str) -> str:
        return str(self.folder / name)

    def _read(self, name: str, most: int) -> bytes:
        with (self.folder / name).open("rb") as file:
            return file.read(most)
