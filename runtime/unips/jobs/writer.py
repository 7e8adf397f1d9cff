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
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from unips.arrays import Mask, Span
from unips.errors import InputError, OutputError, UnipsError
from unips.host.gdal import block_cache, silent_libtiff
from unips.imagery.files.gdal_errors import GDAL_ERRORS, is_out_of_memory, out_of_memory, root_cause
from unips.imagery.files.reader import open_quietly
from unips.imagery.files.stamps import ChangedInputError
from unips.jobs.formats import BLOCK, Conversion, FileOptions
from unips.jobs.journal import DamagedJournalError, Journal, changed_settings, why_outdated
from unips.jobs.tiff_blocks import BlockFile
from unips.jobs.tiling import Layout
from unips.jobs.work_folder import WorkFolder
from unips.storage.atomic import check_destination
from unips.workers import Workers

SAVE_SECONDS = 5.0
CHECKED_RUN = 32  # The number of tiles that one thread reads back at a time.
FLUSH_BYTES = 8 << 20  # Blocks that wait to be written push the inputs' blocks out of GDAL's cache.
_READ_BACK_FAILED = "it does not read back as written"

log = logging.getLogger(__name__)


@lru_cache(maxsize=4)
def _constant_checksum(size: int, value: float, dtype: str) -> int:
    return zlib.crc32(np.full(size, value, dtype).data)


@dataclass(frozen=True)
class Prepared:
    """A tile's core, ready to be written."""

    checksum: int  # of its pixels
    content: list[bytes] | NDArray[Any]  # its compressed blocks, or its pixels if GDAL is to compress them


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
        mask: Callable[[Span], Mask] | None = None,
    ) -> None:
        self.out, self.layout, self.profile, self.conversion, self.file = out, layout, profile, conversion, file
        self.identity = json.loads(json.dumps(identity))
        self.folder = WorkFolder(out)
        self.checksums: list[int] = []
        self._dataset: DatasetWriter | None = None
        self._blocks: BlockFile | None = None
        self._saved = time.monotonic()
        self._workers = workers
        self._mask = mask  # It gives the valid pixels of a file that has no nodata value.
        self._skipped: set[int] = set()
        # Opening the file reads the place of every block, so a huge file is closed less often.
        blocks = profile["count"] * layout.height * layout.width // BLOCK**2
        self._flush_bytes, self._unflushed = min(max(FLUSH_BYTES, 256 * blocks), 32 * FLUSH_BYTES), 0

    @property
    def tiles_path(self) -> Path:
        """The GeoTIFF that the tiles go to."""
        return self.folder.unconverted if self.conversion else self.folder.staged

    @contextmanager
    def writing(self, write_metadata: Callable[[DatasetWriter], None]) -> Iterator[None]:
        """Create or resume the file, and rename it to the output if the block succeeds.

        `write_metadata` is called on a newly created file.
        """
        with silent_libtiff(), block_cache(self._flush_bytes), self.folder.locked():
            if self.file.resume and self.folder.journal.exists():
                self._resume()
            try:
                if not self.checksums:
                    self._create(write_metadata)
                self._open_blocks()
                yield
                self._finish()
            except BaseException as error:
                self._stop(error)

    def prepare(self, data: NDArray[Any]) -> Prepared:
        """The slow part of writing a tile's core, which any thread may do."""
        checksum = zlib.crc32(np.ascontiguousarray(data).data)
        return Prepared(checksum, self._blocks.compress(data) if self._blocks else data)

    def write(self, tile: Prepared) -> None:
        """Write the next tile's core."""
        if isinstance(tile.content, list):
            assert self._blocks is not None
            self._blocks.append(self.layout[len(self.checksums)].core, tile.content)
        else:
            self._write_through_gdal(tile.content)
        self._record(tile.checksum)

    def _write_through_gdal(self, data: NDArray[Any]) -> None:
        if self._dataset is None:
            threads = self.profile.get("NUM_THREADS", self._workers.count)
            self._dataset = open_quietly(self.tiles_path, "r+", NUM_THREADS=threads)
        self._dataset.write(data, window=self._window(len(self.checksums)))
        self._unflushed += data.nbytes
        if self._unflushed > self._flush_bytes:
            self._close()

    def skip(self) -> None:
        """Leave the next tile's blocks unwritten. GDAL reads such blocks as nodata."""
        profile, window = self.profile, self._window(len(self.checksums))
        self._skipped.add(len(self.checksums))
        size = profile["count"] * window.height * window.width
        self._record(_constant_checksum(size, profile["nodata"], profile["dtype"]))

    def _record(self, checksum: int) -> None:
        """Count the next tile as done, and save the journal every few seconds."""
        self.checksums.append(checksum)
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

    def _open_blocks(self) -> None:
        """Take over the writing of blocks from GDAL, if the file's format allows it."""
        if str(self.profile.get("ZLEVEL")) != "1" or len(self.checksums) == len(self.layout):
            return
        side = self.layout.side if len(self.layout) > 1 else None
        self._blocks = BlockFile.open(self.tiles_path, np.dtype(self.profile["dtype"]), side)
        if self._blocks:
            self._blocks.keep_only([self.layout[index].core for index in range(len(self.checksums))])

    def _close(self) -> None:
        """Closing the file is rasterio's only way to flush its blocks to disk."""
        dataset, self._dataset, self._unflushed = self._dataset, None, 0
        if dataset is not None:
            dataset.close()

    def _save(self) -> None:
        """Flush the tiles, then record their checksums in the journal."""
        self._close()
        Journal(self.identity, self.checksums).write(self.folder.journal)
        self._saved = time.monotonic()

    def _first_invalid(self, tiles: range) -> int | None:
        """The first of these tiles that does not match its checksum, or None."""
        written = [index for index in tiles if index not in self._skipped]
        if not written:
            return None
        index = written[0]
        try:
            with open_quietly(self.tiles_path) as dataset:
                for index in written:
                    if zlib.crc32(dataset.read(window=self._window(index)).data) != self.checksums[index]:
                        return index
        except GDAL_ERRORS as error:
            if is_out_of_memory(error):
                raise out_of_memory(f"GDAL could not read {self.out} back") from None
            return index
        return None

    def _valid_tiles(self, trusted: int = 0) -> int:
        """How many tiles, from the first, read back as they were written. The first `trusted` are not read."""
        written = len(self.checksums)
        runs = [range(first, min(first + CHECKED_RUN, written)) for first in range(trusted, written, CHECKED_RUN)]
        invalid = [index for index in self._workers.map(self._first_invalid, runs) if index is not None]
        return min(invalid, default=written)

    def _resume(self) -> None:
        """Take over a stopped run's valid tiles, if its inputs and options were the same."""
        try:
            stopped = Journal.read(self.folder.journal)
        except DamagedJournalError as error:
            raise InputError(f"cannot resume {self.out}: {error}. Run without --resume to start again") from None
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
        self.layout = stopped.layout()
        self.checksums = stopped.checksums[: len(self.layout)]
        if self.conversion and self.folder.staged.exists() and not self.tiles_path.exists():
            self.folder.staged.rename(self.tiles_path)  # An earlier release wrote these tiles with no final copy.
        del self.checksums[self._valid_tiles() :]

    def _write_mask(self, mask: Callable[[Span], Mask]) -> None:
        width, height = self.layout.width, self.layout.height
        strips = [(slice(top, min(top + BLOCK, height)), slice(0, width)) for top in range(0, height, BLOCK)]
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), open_quietly(self.tiles_path, "r+") as dataset:
            for strip in strips:
                dataset.write_mask(mask(strip), Window.from_slices(*strip))
        with open_quietly(self.tiles_path) as dataset:  # The last strip is the one that a full disk would lose.
            if not np.array_equal(dataset.read_masks(1, window=Window.from_slices(*strips[-1])) > 0, mask(strips[-1])):
                raise OSError(_READ_BACK_FAILED)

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
        # GDAL does not report every failed write, so the file is read back before it gets its name. Our own blocks
        # are compared as they are stored, and only the last tile is decoded.
        trusted = len(self.layout) - 1 if self._blocks and self._blocks.reads_back() else 0
        if self._valid_tiles(trusted) < len(self.layout):
            raise OSError(_READ_BACK_FAILED)
        if self._mask:
            self._write_mask(self._mask)
        if self.conversion:
            self._convert(self.conversion)
        with self.folder.staged.open("r+b") as file:
            os.fsync(file.fileno())
        check_destination(self.out, [], self.file.overwrite)
        self.folder.publish()

    def _stop(self, error: BaseException) -> None:
        """Save the tiles that are done, then raise `error` with a hint on how to resume."""
        with suppress(OSError, OutputError, *GDAL_ERRORS):
            self._save()
        if isinstance(error, GDAL_ERRORS) and is_out_of_memory(error):
            error = out_of_memory(f"GDAL could not write {self.out}")
        elif isinstance(error, (OSError, *GDAL_ERRORS)):
            full = shutil.disk_usage(self.folder.path).free < 1 << 20
            error = OutputError(f"cannot write {self.out}: {'the disk is full' if full else root_cause(error)}")
        if not self.checksums or isinstance(error, ChangedInputError):
            self.folder.clear()
            raise error from None
        hint = f"run again with --resume to go on from {self.folder.path}"
        if isinstance(error, InputError):
            hint = f"if the fault passes, {hint}"
        if isinstance(error, UnipsError):
            raise type(error)(f"{error}; {hint}") from None
        error.add_note(hint)
        raise error
