"""GDAL's block cache, threads and sidecars, libtiff's error handler, and rasterio's warning about georeferencing."""

import ctypes
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import rasterio.env
import rasterio.shutil
from rasterio.errors import NotGeoreferencedWarning

from unips.host.shared import shared

CACHE_OPTION = "GDAL_CACHEMAX"

_cache_shares: list[int] = []  # The bytes that each running job needs.
_cache_lock = threading.Lock()
_first_process = os.getpid()


def is_forked() -> bool:
    """Whether this is a forked child. GDAL's pool of threads does not survive a fork, and would be awaited for ever."""
    return os.getpid() != _first_process


def with_sidecars() -> rasterio.env.Env:
    """Let GDAL write and find sidecars, whatever the user has set. A PNG has no other place for its georeferencing."""
    return rasterio.env.Env(GDAL_PAM_ENABLED="YES", GDAL_DISABLE_READDIR_ON_OPEN="FALSE")


def sidecars_are_off() -> bool:
    """Whether the user's settings hide a file's sidecars from GDAL."""
    pam, listing = (
        str(rasterio.env.get_gdal_config(name, normalize=False)).upper()
        for name in ("GDAL_PAM_ENABLED", "GDAL_DISABLE_READDIR_ON_OPEN")
    )
    return pam in ("NO", "FALSE", "OFF", "0") or listing == "EMPTY_DIR"


def _user_set_the_cache() -> bool:
    return CACHE_OPTION in os.environ or (rasterio.env.hasenv() and CACHE_OPTION in rasterio.env.getenv())


@shared
@contextmanager
def _restoring_the_cache() -> Iterator[None]:
    before = rasterio.env.get_gdal_config(CACHE_OPTION)
    try:
        yield
    finally:
        rasterio.env.set_gdal_config(CACHE_OPTION, before)


@contextmanager
def block_cache(size: int) -> Iterator[None]:
    """Hold GDAL's block cache to `size` bytes, plus what other running jobs need. A size that the user set is kept."""
    if _user_set_the_cache():
        yield
        return
    with _restoring_the_cache():
        with _cache_lock:
            _cache_shares.append(size)
            rasterio.env.set_gdal_config(CACHE_OPTION, sum(_cache_shares))
        try:
            yield
        finally:
            with _cache_lock:
                _cache_shares.remove(size)
                if _cache_shares:
                    rasterio.env.set_gdal_config(CACHE_OPTION, sum(_cache_shares))


def _swap_libtiff_handler(handler: int | None) -> int | None:
    """Set the error handler by its address, and return the address of the one before."""
    try:
        set_handler = ctypes.CDLL(rasterio.shutil.__file__).TIFFSetErrorHandler
    except (OSError, AttributeError):  # A GDAL with its own copy of libtiff hides the name.
        return None
    set_handler.argtypes, set_handler.restype = [ctypes.c_void_p], ctypes.c_void_p
    return set_handler(handler)


@shared
@contextmanager
def silent_libtiff() -> Iterator[None]:
    """libtiff prints a failed write straight to the terminal, as well as reporting it to GDAL."""
    before = _swap_libtiff_handler(None)
    try:
        yield
    finally:
        if set_meanwhile := _swap_libtiff_handler(before):
            _swap_libtiff_handler(set_meanwhile)


@shared
@contextmanager
def no_georeferencing_warning() -> Iterator[None]:
    """This adds one filter and removes it again, because `warnings.catch_warnings` is not safe among threads."""
    # The pattern is only a comment. It matches every message, and tells this filter from any of the host's.
    warnings.filterwarnings("ignore", "(?#unips)", NotGeoreferencedWarning)
    ours = warnings.filters[0]
    try:
        yield
    finally:
        with suppress(ValueError):  # The host has replaced its filters meanwhile.
            warnings.filters.remove(ours)  # type: ignore[attr-defined]
