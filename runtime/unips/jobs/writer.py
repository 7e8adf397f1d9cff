"""Writing the output so that it appears only when it is complete, and so that a stopped run can resume.

Tiles go to a GeoTIFF inside the folder OUT.partial, and a checksum of each to a journal beside it. A tile
counts as done only if it reads back with its checksum, so it does not matter how the last run ended.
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
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from unips.errors import InputError, OutputError, UnipsError
from unips.host.gdal import silent_libtiff
from unips.imagery.files.reader import open_quietly, root_cause
from unips.jobs.formats import Conversion, FileOptions
from unips.jobs.journal import Journal, changed_settings, why_outdated
from unips.jobs.tiling import Layout
from unips.jobs.work_folder import WorkFolder
from unips.storage.atomic import check_destination
from unips.workers import Workers

SAVE_SECONDS = 5.0
CHECKED_RUN = 32  # The number of tiles that one thread reads back at a time.
_GDAL_ERRORS = RasterioError, CPLE_BaseError
_READ_BACK_FAILED = "it does not read back as written"

log = logging.getLogger(__name__)


class SceneWriter:
    """Writes a layout's tiles in order. `identity` is all that the pixels depend on, which a resumed run must match."""

    def __init__(
        self,
        out: Path,
        layout: Layout,
        profile: dict[str, Any],
        conversion: Conversion | None,
        identity: dict[str, Any],
        file: FileOptions,
        workers: Workers,
    ) -> None:
        self.out, self.layout, self.profile, self.conversion, self.file = out, layout, profile, conversion, file
        self.identity = json.loads(json.dumps(identity))
        self.folder = WorkFolder(out)
        self.checksums: list[int] = []
        self._dataset: DatasetWriter | None = None
        self._saved = time.monotonic()
        self._workers = workers

    @property
    def tiles_path(self) -> Path:
        """The GeoTIFF that the tiles go to."""
        return self.folder.unconverted if self.conversion else self.folder.staged

    @contextmanager
    def writing(self, write_metadata: Callable[[DatasetWriter], None]) -> Iterator[None]:
        """Create or resume the file, and rename it to the output if the block succeeds.

        `write_metadata` is called on a newly created file.
        """
        with silent_libtiff(), self.folder.locked():
            if self.file.resume and self.folder.journal.exists():
                self._resume()
            try:
                if not self.checksums:
                    self._create(write_metadata)
                yield
                self._finish()
            except BaseException as error:
                self._stop(error)

    def write(self, data: NDArray[Any]) -> None:
        """Write the next tile's core."""
        if self._dataset is None:
            self._dataset = open_quietly(self.tiles_path, "r+")
        self._dataset.write(data, window=self._window(len(self.checksums)))
        self.checksums.append(zlib.crc32(np.ascontiguousarray(data).data))
        if time.monotonic() - self._saved > SAVE_SECONDS:
            self._save()
            # A full disk should stop the run now, not when every tile has been computed.
            if self._valid_tiles(len(self.checksums) - 1) < len(self.checksums):
                raise OSError(_READ_BACK_FAILED)

    def _window(self, index: int) -> Window:
        return Window.from_slices(*self.layout[index].core)

    def _create(self, write_metadata: Callable[[DatasetWriter], None]) -> None:
        """Start an empty GeoTIFF, in place of what an earlier run left."""
        self.folder.clear()
        self.folder.staged.parent.mkdir(exist_ok=True)
        # Without SPARSE_OK, GDAL would write out every empty block when the file is first closed.
        self._dataset = open_quietly(self.tiles_path, "w", **self.profile | {"SPARSE_OK": "TRUE"})
        write_metadata(self._dataset)
        self._save()

    def _save(self) -> None:
        """Flush the tiles to disk by closing the file, then record their checksums in the journal."""
        if self._dataset is not None:
            dataset, self._dataset = self._dataset, None
            dataset.close()
        Journal(self.identity, self.checksums).write(self.folder.journal)
        self._saved = time.monotonic()

    def _first_invalid(self, tiles: range) -> int | None:
        """The first of these tiles that does not match its checksum, or None."""
        index = tiles.start
        with suppress(*_GDAL_ERRORS), open_quietly(self.tiles_path) as dataset:
            for index in tiles:
                if zlib.crc32(dataset.read(window=self._window(index)).data) != self.checksums[index]:
                    return index
            return None
        return index

    def _valid_tiles(self, trusted: int = 0) -> int:
        """How many tiles, from the first, read back as they were written. The first `trusted` are not read."""
        written = len(self.checksums)
        runs = [range(first, min(first + CHECKED_RUN, written)) for first in range(trusted, written, CHECKED_RUN)]
        invalid = [index for index in self._workers.map(self._first_invalid, runs) if index is not None]
        return min(invalid, default=written)

    def _resume(self) -> None:
        """Take over a stopped run's valid tiles, if its inputs and options were the same."""
        stopped = Journal.read(self.folder.journal)
        if cause := why_outdated(stopped.identity, self.identity):
            message = "%s was begun by %s, so its tiles are done again. Until that ends, the earlier ones are in %s"
            log.warning(message, self.out, cause, self.folder.set_aside())
            return
        if changed := changed_settings(stopped.identity, self.identity):
            raise InputError(
                f"cannot resume {self.out}, for these have changed since it was begun: {', '.join(changed)}. "
                "Run without --resume to start again"
            )
        self.identity["tile"] = stopped.identity["tile"]
        self.layout, self.checksums = Layout(**self.identity["tile"]), stopped.checksums
        del self.checksums[self._valid_tiles() :]

    def _mask_gaps(self) -> None:
        """Replace the nodata value with a mask, which survives lossy compression."""
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), open_quietly(self.tiles_path, "r+") as dataset:
            if (nodata := dataset.nodata) is None:
                return
            for window in map(self._window, range(len(self.layout))):
                data = dataset.read(window=window)
                dataset.write_mask(((data != nodata) & ~np.isnan(data)).any(0), window)
            dataset.nodata = None

    def _convert(self, conversion: Conversion) -> None:
        """Copy the tiles into the final format, and check that the copy can be read."""
        if conversion.lossy:
            self._mask_gaps()
        rasterio.shutil.copy(self.tiles_path, self.folder.staged, conversion.driver, **conversion.options)
        with open_quietly(
            self.folder.staged
        ) as copy:  # Whole rows are read, because PNG and JPEG only decode in order.
            rows = max(copy.block_shapes[0][0], 16)
            for top in range(0, copy.height, rows):
                copy.read(window=Window(0, top, copy.width, min(rows, copy.height - top)))

    def _finish(self) -> None:
        """Check the file, convert it if need be, and give it and its sidecars the output's name."""
        self._save()
        # GDAL does not report every failed write, so the file is read back before it gets its name.
        if self._valid_tiles() < len(self.layout):
            raise OSError(_READ_BACK_FAILED)
        if self.conversion:
            self._convert(self.conversion)
        with self.folder.staged.open("r+b") as file:
            os.fsync(file.fileno())
        check_destination(self.out, [], self.file.overwrite)
        self.folder.publish()

    def _stop(self, error: BaseException) -> None:
        """Save the tiles that are done, then raise `error` with a hint on how to resume."""
        with suppress(OSError, OutputError, *_GDAL_ERRORS):
            self._save()
        if isinstance(error, (OSError, *_GDAL_ERRORS)):
            full = shutil.disk_usage(self.folder.path).free < 1 << 20
            error = OutputError(f"cannot write {self.out}: {'the disk is full' if full else root_cause(error)}")
        if not self.checksums:
            self.folder.clear()
            raise error from None
        hint = f"run again with --resume to go on from {self.folder.path}"
        if isinstance(error, InputError):
            hint = f"if the fault passes, {hint}"
        if isinstance(error, UnipsError):
            raise type(error)(f"{error}; {hint}") from None
        error.add_note(hint)
        raise error
