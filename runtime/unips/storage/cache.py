"""The cache of compiled kernels and graphs."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from unips.errors import OutputError
from unips.storage.atomic import make_folder, write_atomically

CACHED_BYTES = 1 << 30  # Each kind of entry may take this much.
DIGEST_BYTES = 32  # Every entry ends with the SHA-256 of the rest.
_ENTRY_NAME = re.compile(r"[0-9a-f]{24}(\.\w+)?")


def _entry(kind: str, key: object, suffix: str) -> Path:
    """The file that holds the entry for `key`."""
    return cache_folder() / kind / (hashlib.sha256(repr(key).encode()).hexdigest()[:24] + suffix)


def recall(kind: str, key: object, suffix: str = "") -> bytes | None:
    """The content that was stored under `key`, or None if it is gone or damaged."""
    with suppress(OSError):
        stored = _entry(kind, key, suffix).read_bytes()
        content, digest = stored[:-DIGEST_BYTES], stored[-DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            return content
    return None


def remember(kind: str, key: object, content: bytes, suffix: str = "") -> None:
    """Store `content`, and delete the oldest entries of its kind if they no longer fit."""
    path = _entry(kind, key, suffix)
    with suppress(OSError, OutputError):  # a read-only cache only costs time
        make_folder(path.parent)
        write_atomically(path, content + hashlib.sha256(content).digest())
        # UNIPS_CACHE may name a folder that also holds other files.
        entries = [each for each in path.parent.iterdir() if _ENTRY_NAME.fullmatch(each.name)]
        newest = sorted(entries, key=lambda each: -each.stat().st_mtime)
        for each, total in zip(newest, accumulate(each.stat().st_size for each in newest), strict=True):
            if total > CACHED_BYTES:
                each.unlink()


def cached(kind: str, key: object, make: Callable[[], bytes], suffix: str = "") -> bytes:
    """The content under `key`, which `make` computes if the cache does not have it."""
    content = recall(kind, key, suffix)
    if content is None:
        content = make()
        remember(kind, key, content, suffix)
    return content


def cache_folder() -> Path:
    """Where compiled graphs and the server's environment are kept. All of it can be deleted at any time."""
    if chosen := os.environ.get("UNIPS_CACHE"):
        return Path(chosen).absolute()
    import platformdirs  # Only here, so that a bare GPU machine can run the checks without it.

    return platformdirs.user_cache_path("unips", appauthor=False)
