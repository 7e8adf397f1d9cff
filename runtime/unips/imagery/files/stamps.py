"""Noticing that an input has changed, during a run or before a stopped one resumes."""

import os
from dataclasses import dataclass
from typing import Any

from unips.errors import InputError, without_secrets
from unips.imagery.files.links import RemoteVersion
from unips.imagery.selection import Selection


class ChangedInputError(InputError):
    """An input changed while it was being read, so the finished tiles may mix its two versions."""

    @classmethod
    def of(cls, path: str) -> "ChangedInputError":
        return cls(f"{path} changed while it was being read: run again once nothing is writing to it")


def _stat(path: str) -> os.stat_result | None:
    return os.stat(path) if os.path.isfile(path) else None


def _local_version(stat: os.stat_result | None) -> tuple[int, int, int] | None:
    """The inode shows a replacement that kept the size and the time, as `rsync -t` may."""
    return stat and (stat.st_size, stat.st_mtime_ns, stat.st_ino)


@dataclass(frozen=True)
class Stamps:
    """The state of the inputs when they were opened."""

    files: list[tuple[str, os.stat_result | None]]
    links: dict[str, RemoteVersion]

    @classmethod
    def of(cls, selection: Selection) -> "Stamps":
        rasters = dict.fromkeys(band.raster for band in (*selection.sharp, *selection.bands))
        versions = {file.location: RemoteVersion.of(file.location) for each in rasters for file, _ in each.pieces}
        links = {link: version for link, version in versions.items() if version}
        return cls([(path, _stat(path)) for path in selection.paths], links)

    def for_journal(self) -> list[Any]:
        """Each file's path, size and modification time, and each link without its secrets."""
        return [(path, stat.st_size, stat.st_mtime_ns) if stat else without_secrets(path) for path, stat in self.files]

    def check_files(self) -> None:
        for path, stat in self.files:
            if stat and _local_version(_stat(path)) != _local_version(stat):
                raise ChangedInputError.of(path)

    def check_links(self) -> None:
        for link, before in self.links.items():
            if (now := RemoteVersion.of(link)) and now.differs_from(before):
                raise ChangedInputError.of(link)
