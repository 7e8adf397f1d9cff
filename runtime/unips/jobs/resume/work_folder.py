"""The folder OUT.partial, where an output is built. Only the files that unips puts there are ever deleted."""

import logging
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from unips.errors import OutputError
from unips.limits import MAX_NAME_BYTES
from unips.storage.aliases import is_utf8, link_as, readable

SET_ASIDE = "earlier-"  # A folder with this prefix keeps tiles that this release cannot use.
_JOURNAL, _TILES, _STAGE, _LOCK = "journal.json", "tiles.tif", "out", "lock"
_COMPLETE = "complete"  # This empty file says that only the renaming and the clean-up remain.
_OURS = re.compile(r"journal\.json|tiles\.tif(\.aux\.xml|\.msk)?|\.[0-9a-f]{32}\.tmp")
_SIDECARS = ".aux.xml", ".ovr", ".msk"  # GDAL takes these for parts of the file whose name they extend.

log = logging.getLogger(__name__)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _rename_to_old(path: Path) -> None:
    names = (Path(f"{path}.old{number or ''}") for number in count())
    unused = next(name for name in names if not os.path.lexists(name))
    path.rename(unused)
    log.warning("%s would be taken for a part of the new output, so it is now %s", path, unused.name)


class WorkFolder:
    """It holds a lock, the journal, the tiles, and the finished file until that gets the output's name."""

    def __init__(self, out: Path) -> None:
        self.out, self.target = out, Path(os.path.realpath(out))
        name = f"{self.target.name[-200:]}.partial"
        while os.name != "nt" and len(os.fsencode(name)) > MAX_NAME_BYTES:
            name = name[1:]
        self.path = self.target.with_name(name)
        self.journal = self.path / _JOURNAL

    @cached_property
    def staged(self) -> Path:
        """Where the finished file waits to be renamed, in a folder that holds only it and its sidecars."""
        folder = self.path if is_utf8(str(self.path)) else link_as(self.path, "work")  # It may not exist yet.
        return folder / _STAGE / readable(self.target.name)

    @property
    def unconverted(self) -> Path:
        """The GeoTIFF that takes the tiles, if the output is to be a copy of it in another format."""
        return self.staged.parents[1] / _TILES

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder, and keep other runs out of it. If the block leaves it empty, it is removed."""
        lock_path = self.path / _LOCK
        occupied = self.path.is_file() or (self.path.is_dir() and any(self.path.iterdir()))
        # Our lock is an empty file. Taking a lock on any other would truncate it.
        if occupied and not (lock_path.is_file() and lock_path.stat().st_size == 0):
            raise OutputError(f"{self.path} is in the way, and unips did not make it: move it")
        try:
            self.path.mkdir(exist_ok=True)
            lock = FileLock(lock_path, timeout=0)
            lock.acquire()
        except Timeout:
            raise OutputError(f"another run is writing {self.out}") from None
        except OSError as error:
            raise OutputError(f"cannot write {self.out}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()
            with suppress(OSError):
                if set(os.listdir(self.path)) <= {_LOCK}:
                    lock_path.unlink(missing_ok=True)
                    self.path.rmdir()
                else:
                    lock_path.touch()  # It marks the folder as ours, and on Windows a release deletes it.

    def _staged_files(self, stage: Path) -> list[Path]:
        """The output and the sidecars that GDAL wrote beside it."""
        prefix = f"{self.staged.stem}."
        return [path for path in stage.glob("*") if f"{path.name}.".startswith(prefix) and path.is_file()]

    def clear(self, folder: Path | None = None) -> None:
        """Delete one run's journal and tiles: the current ones, or those that were set aside in `folder`."""
        folder = folder or self.staged.parents[1]
        loose = [path for path in folder.iterdir() if _OURS.fullmatch(path.name)]
        for path in (*loose, *self._staged_files(folder / _STAGE)):
            with suppress(OSError):
                path.unlink()
        _remove_if_empty(folder / _STAGE)
        (folder / _COMPLETE).unlink(missing_ok=True)

    def set_aside(self) -> Path:
        """Move a stopped run's journal and tiles to a folder of their own, which the new run does not write to."""
        aside = Path(tempfile.mkdtemp(prefix=SET_ASIDE, dir=self.path))
        for name in (_JOURNAL, _STAGE, _TILES):
            if (self.path / name).exists():
                (self.path / name).rename(aside / name)
        return aside

    def publish(self) -> None:
        """Give the staged file and its sidecars the output's name, then delete the work in progress.

        An output that is replaced takes its sidecars with it. Sidecars that have no such file are only renamed.
        """
        files = sorted(self._staged_files(self.staged.parent), key=lambda path: path == self.staged)
        targets = [self.target.with_name(path.name.replace(self.staged.stem, self.target.stem, 1)) for path in files]
        stale = [Path(f"{self.target}{suffix}") for suffix in _SIDECARS]
        with suppress(OSError):
            (self.path / _COMPLETE).touch()
        for sidecar in filter(os.path.isfile, dict.fromkeys([*stale, *targets[:-1]])):
            if self.target.exists():
                sidecar.unlink()
            else:
                _rename_to_old(sidecar)
        for path, target in zip(files, targets, strict=True):
            path.replace(target)
        self._clear_all()

    def _clear_all(self) -> None:
        for aside in filter(Path.is_dir, self.path.glob(f"{SET_ASIDE}*")):
            self.clear(aside)
            _remove_if_empty(aside)
        self.clear()

    def finish_clean_up(self) -> bool:
        """Remove what a run left that was killed after its output got its name. It tells whether there was one."""
        if not os.path.isdir(self.path):
            return False
        with self.locked():
            was_published = (self.path / _COMPLETE).exists() and not self.staged.exists()
            if was_published:
                self._clear_all()
            return was_published or set(os.listdir(self.path)) <= {_LOCK}
