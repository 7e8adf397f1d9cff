"""Noticing that an input has changed, during a run or before a stopped one resumes."""

import os
from dataclasses import dataclass
from typing import Any

from unips.errors import InputError, without_secrets
from unips.imagery.files.links import RemoteVersion
from unips.imagery.selection import Selection

# No tile reads these, and a GIS may rewrite the first two whenever it shows the image.
_HARMLESS = ".aux.xml", ".ovr", ".json", ".geojson"


class ChangedInputError(InputError):
    """An input changed while it was being read, so the finished tiles may mix its two versions."""

    @classmethod
    def of(cls, path: str) -> "ChangedInputError":
        return cls(f"{path} changed while it was being read: run again once nothing is writing to it")


def _stat(path: str) -> tuple[int, int] | None:
    """A local file's size and modification time."""
    return (os.stat(path).st_size, os.stat(path).st_mtime_ns) if os.path.isfile(path) else None


@dataclass(frozen=True)
class Stamps:
    """The state of the inputs when they were opened."""

    files: list[tuple[str, tuple[int, int] | None]]
    links: dict[str, RemoteVersion]

    @classmethod
    def of(cls, selection: Selection) -> "Stamps":
        rasters = dict.fromkeys(band.raster for band in (*selection.sharp, *selection.coarse, *selection.carried))
        versions = {file.location: RemoteVersion.of(file.location) for each in rasters for file, _ in each.pieces}
        links = {link: version for link, version in versions.items() if version}
        return cls([(path, _stat(path)) for path in selection.paths], links)

    def for_journal(self) -> list[Any]:
        """Each file's path, size and modification time, and each link without its secrets."""
        return [(path, *stat) if stat else without_secrets(path) for path, stat in self.files]

    def check_files(self) -> None:
        """Raise `ChangedInputError` if a local file has changed or gone."""
        for path, stat in self.files:
            if stat and not path.lower().endswith(_HARMLESS) and _stat(path) != stat:
                raise ChangedInputError.of(path)

    def check_links(self) -> None:
        """The same for files on a web server, as far as it tells."""
        for link, before in self.links.items():
            if (now := RemoteVersion.of(link)) and now.differs_from(before):
                raise ChangedInputError.of(link)
