"""Removing what a killed server or client has left. Each holds a file lock, which is freed when it dies."""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

SHARED_MEMORY = Path("/dev/shm")
SERVER_PREFIX, CLIENT_PREFIX = "unips-serve-", "unips-client-"
GRACE = 1.0  # A client's region is left alone for this many seconds, in which its owner locks it.


@contextmanager
def holding(path: Path) -> Iterator[None]:
    """Mark a file or a folder as in use. Raises BlockingIOError if it is already."""
    import fcntl  # only Linux comes here, and Windows has no such module

    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def server_folder() -> Iterator[Path]:
    """A temporary folder that is marked as in use. Its lock file is named only once it is locked."""
    with tempfile.TemporaryDirectory(prefix=SERVER_PREFIX) as name:
        folder, lock = Path(name), Path(name, "new-lock")
        lock.touch()
        # The lock on the folder itself keeps systemd-tmpfiles from clearing it.
        with holding(lock), holding(folder):
            lock.rename(folder / "lock")
            yield folder


def _is_abandoned(path: Path, grace: float = 0) -> bool:
    """Whether this is the user's own file, at least `grace` seconds old, and no process holds its lock."""
    with suppress(OSError):
        status = path.lstat()
        if status.st_uid == os.getuid() and time.time() - status.st_ctime >= grace:
            with holding(path):
                return True
    return False


def remove_regions(prefix: str) -> None:
    """Delete the shared memory regions whose names start with `prefix`."""
    for region in SHARED_MEMORY.glob(f"{prefix}*"):
        with suppress(OSError):
            region.unlink()


def clear_dead_servers() -> None:
    for folder in Path(tempfile.gettempdir()).glob(f"{SERVER_PREFIX}*"):
        if _is_abandoned(folder / "lock"):
            remove_regions(folder.name)
            shutil.rmtree(folder, ignore_errors=True)


def clear_dead_clients() -> None:
    for region in SHARED_MEMORY.glob(f"{CLIENT_PREFIX}*-held"):
        if _is_abandoned(region, GRACE):
            region.unlink(missing_ok=True)
