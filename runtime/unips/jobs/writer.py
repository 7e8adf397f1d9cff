"""Writing a scene so that its name never holds a broken file, and so that a stopped run can go on.

Tiles go to a GeoTIFF inside the folder OUT.partial, and a checksum of each to a journal beside it. A tile
counts as done only if it reads back with its checksum, so nothing rests on how the last run ended.
"""

import json
import logging
import os
import shutil
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from filelock import FileLock, Timeout
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from unips.errors import InputError, OutputError
from unips.imagery.reader import open_quietly, root_cause
from unips.jobs.profile import FileOptions, cog_options
from unips.jobs.tiling import Layout
from unips.storage.atomic import check_destination, write_json
from unips.storage.formats import read_versioned

FORMAT, VERSION = "unips resume state", 2
SAVE_SECONDS = 5.0
_GDAL_ERRORS = RasterioError, CPLE_BaseError
_UNSOUND = "it does not read back as written"
_STALE_SIDECARS = ".aux.xml", ".ovr", ".msk"


# What the user brings and asks for. The rest of an identity is what this release makes of it.
_ASKED_FOR = "inputs", "bands", "guidance", "reuse", "consistent", "align", "dtype", "format"

log = logging.getLogger(__name__)


def _essentials(identity: dict[str, Any]) -> dict[str, Any]:
    """Less what may change under a stopped run: the release, the back end, and the halo that suits it."""
    precision, side = identity.get("engine", "").partition(" ")[2], identity.get("tile", {}).get("side")
    return {"reuse": False, "consistent": False} | identity | {"version": None, "engine": precision, "tile": side}


class SceneWriter:
    """Takes a layout's tiles in order. `identity` is all that the pixels depend on, which a resumed run must match."""

    def __init__(
        self, out: Path, layout: Layout, profile: dict[str, Any], identity: dict[str, Any], file: FileOptions
    ) -> None:
        self.out, self.layout, self.profile, self.file = out, layout, profile, file
        self.identity = json.loads(json.dumps(identity))
        self.target = Path(os.path.realpath(out))
        self.folder = self.target.with_name(f"{self.target.name[-200:]}.partial")
        self.journal, self.finished = self.folder / "journal.json", self.folder / "out" / self.target.name
        self.path = self.folder / "tiles.tif" if file.cog else self.finished
        self.checksums: list[int] = []
        self._dataset: DatasetWriter | None = None
        self._saved = time.monotonic()
        options = {str(key).upper(): str(value).upper() for key, value in profile.items()}
        self._lossless = options["COMPRESS"] in ("NONE", "DEFLATE", "LZW", "ZSTD", "LZMA", "PACKBITS")
        self._lossless &= not {"NBITS", "DISCARD_LSB"} & set(options)

    @contextmanager
    def writing(self, describe: Callable[[DatasetWriter], None]) -> Iterator[None]:
        """Open or resume the file, and put it in place if the block ends well. `describe` sets a new one's metadata."""
        with self._locked():
            if self.file.resume and self.journal.exists():
                self._resume()
            try:
                if not self.checksums:
                    self._create(describe)
                yield
                self._finish()
            except BaseException as error:
                self._stop(error)
        shutil.rmtree(self.folder, ignore_errors=True)

    def write(self, data: NDArray[Any]) -> None:
        """The next tile's core."""
        if self._dataset is None:
            self._dataset = open_quietly(self.path, "r+")
        self._dataset.write(data, window=self._window(len(self.checksums)))
        self.checksums.append(zlib.crc32(np.ascontiguousarray(data).data))
        if time.monotonic() - self._saved > SAVE_SECONDS:
            self._save()
            # A full disk should stop the run now, not when every tile has been computed.
            if self._sound_tiles(self.path, self._lossless, len(self.checksums) - 1) < len(self.checksums):
                raise OSError(_UNSOUND)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        if (
            self.folder.exists()
            and not (self.folder / "lock").exists()
            and (self.folder.is_file() or any(self.folder.iterdir()))
        ):
            raise OutputError(f"{self.folder} is in the way, and unips did not make it: move it")
        try:
            self.folder.mkdir(exist_ok=True)
            lock = FileLock(self.folder / "lock", timeout=0)
            lock.acquire()
        except Timeout:
            raise OutputError(f"another run is writing {self.out}") from None
        except OSError as error:
            raise OutputError(f"cannot write {self.out}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()

    def _window(self, index: int) -> Window:
        return Window.from_slices(*self.layout[index].core)

    def _create(self, describe: Callable[[DatasetWriter], None]) -> None:
        shutil.rmtree(self.finished.parent, ignore_errors=True)
        self.finished.parent.mkdir()
        self.path.unlink(missing_ok=True)
        # Sparse, or the first save would fill every block that is still to come.
        self._dataset = open_quietly(self.path, "w", **self.profile | {"SPARSE_OK": "TRUE"})
        describe(self._dataset)
        self._save()

    def _save(self) -> None:
        if self._dataset is not None:
            dataset, self._dataset = self._dataset, None
            dataset.close()
        write_json(
            self.journal, {"format": FORMAT, "version": VERSION, "identity": self.identity, "checksums": self.checksums}
        )
        self._saved = time.monotonic()

    def _sound_tiles(self, path: Path, compare: bool, count: int = 0) -> int:
        """How many tiles, from the first, read back as they were written. The first `count` are taken on trust."""
        with suppress(*_GDAL_ERRORS), open_quietly(path) as dataset:
            for checksum in self.checksums[count:]:
                data = dataset.read(window=self._window(count))
                if compare and zlib.crc32(data.data) != checksum:
                    break
                count += 1
        return count

    def _resume(self) -> None:
        state = read_versioned(self.journal, FORMAT, VERSION)
        begun, now = _essentials(state.get("identity", {})), _essentials(self.identity)
        changed = [key for key, value in now.items() if begun.get(key) != value]
        other_method = "method" in changed
        if other_method:
            changed = [key for key in changed if key in _ASKED_FOR]
        if changed:
            raise InputError(
                f"cannot resume {self.out}, for these have changed since it was begun: {', '.join(changed)}. "
                "Run without --resume to start again"
            )
        if other_method:
            log.warning("%s was begun by a release that fused differently, so its tiles are done again", self.out)
            return
        self.identity["tile"] = state["identity"]["tile"]
        self.layout, self.checksums = Layout(**self.identity["tile"]), state["checksums"]
        del self.checksums[self._sound_tiles(self.path, compare=True) :]

    def _finish(self) -> None:
        self._save()
        # GDAL does not report every failed write, so the file is read back before it gets its name.
        sound = self._sound_tiles(self.path, self._lossless) == len(self.layout)
        if sound and self.file.cog:
            rasterio.shutil.copy(
                self.path, self.finished, "COG", **cog_options(self.file, np.dtype(self.profile["dtype"]))
            )
            with open_quietly(self.finished) as cog:
                sound = cog.shape != (self.layout.height, self.layout.width)  # a tiling scheme has regridded it
            sound = sound or self._sound_tiles(self.finished, compare=False) == len(self.layout)
        if not sound:
            raise OSError(_UNSOUND)
        with self.finished.open("r+b") as file:
            os.fsync(file.fileno())
        check_destination(self.out, [], self.file.overwrite)
        for suffix in _STALE_SIDECARS:
            with suppress(OSError):
                Path(f"{self.target}{suffix}").unlink()
        for path in sorted(self.finished.parent.iterdir(), key=lambda path: path == self.finished):
            path.replace(self.target.parent / path.name)

    def _stop(self, error: BaseException) -> None:
        """Raise `error`, and keep the work done so far only if the same command could go on from it."""
        failed_write = isinstance(error, (OSError, OutputError, *_GDAL_ERRORS))
        with suppress(OSError, OutputError, *_GDAL_ERRORS):
            self._save()
        full = " (the disk is full)" * (shutil.disk_usage(self.folder).free < 1 << 20)
        hint = ""
        if self.checksums and (failed_write or isinstance(error, KeyboardInterrupt)):
            hint = f"run again with --resume to go on from {self.folder}"
            error.add_note(hint)
        elif not (self.file.resume and self.checksums):
            shutil.rmtree(self.folder, ignore_errors=True)
        if failed_write:
            raise OutputError(f"cannot write {self.out}{full}: {root_cause(error)}{'; ' * bool(hint)}{hint}") from None
        raise error
