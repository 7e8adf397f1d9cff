"""The cache of compiled kernels and graphs."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from unips.errors import OutputError
from unips.storage.atomic import make_folder, write_atomically

CACHED_BYTES = 1 << 30  # of each kind


def cached(kind: str, key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, kept in the cache under `key`. A damaged copy is made again, and so is one too old to keep."""
    folder = cache_folder() / kind
    path = folder / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    with suppress(OSError), path.open("rb") as file:
        digest, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() == digest:
            return content
    content = make()
    with suppress(OSError, OutputError):  # a read-only cache only costs time
        make_folder(folder)
        write_atomically(path, hashlib.sha256(content).digest() + content)
        newest = sorted(folder.iterdir(), key=lambda each: -each.stat().st_mtime)
        for each, total in zip(newest, accumulate(each.stat().st_size for each in newest), strict=True):
            if total > CACHED_BYTES:
                each.unlink()
    return content


def cache_folder() -> Path:
    """Where compiled graphs and the server's environment are kept. All of it can be deleted at any time."""
    if chosen := os.environ.get("UNIPS_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "unips")
