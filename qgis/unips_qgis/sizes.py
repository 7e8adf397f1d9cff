"""The size of a set-up, and how much of it is done. pip gives no total, so the files that it writes are measured."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# These were measured on x86-64 Linux, with Python 3.11.
DOWNLOAD_MB, INSTALLED_MB, COMPILER_MB = 120, 440, 100
SUMMARY = (
    f"The set-up downloads about {DOWNLOAD_MB} MB, and takes about {INSTALLED_MB} MB of disk. "
    f"To build unips from its source, it also downloads a compiler of about {COMPILER_MB} MB, which it does not keep."
)
MEASURE_SECONDS = 0.5


def _megabytes(paths: Iterable[str]) -> dict[str, float]:
    """Each file's size, by its path. pip may remove a file at any time."""
    sizes = {}
    for path in paths:
        with suppress(OSError):
            sizes[path] = os.lstat(path).st_size / 1e6
    return sizes


def _files_in(folder: Path) -> list[str]:
    return [os.path.join(parent, name) for parent, _, names in os.walk(folder) for name in names]


def megabytes_in(folder: Path) -> float:
    return sum(_megabytes(_files_in(folder)).values())


class Progress:
    """The share of the expected bytes that have been downloaded, or installed in `folder`. It never falls."""

    def __init__(self, folder: Path, compiles: bool) -> None:
        self._folder = folder
        self._expected = DOWNLOAD_MB + INSTALLED_MB + COMPILER_MB * compiles
        self._downloads: dict[str, float] = {}
        self._next_time = 0.0
        self.percent = 0.0

    def measure(self, scratch: Path) -> None:
        """Look again, unless that was just done. `scratch` is pip's temporary folder."""
        if time.monotonic() < self._next_time:
            return
        with suppress(OSError):
            self._downloads |= _megabytes(map(str, scratch.glob("pip-unpack-*/*")))
        done = sum(self._downloads.values()) + megabytes_in(self._folder)
        self.percent = max(self.percent, min(100 * done / self._expected, 99))
        self._next_time = time.monotonic() + MEASURE_SECONDS
