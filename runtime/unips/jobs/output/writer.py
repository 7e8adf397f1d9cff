"""Writing the output so that it appears only when it is complete, and so that a stopped run can resume.

Tiles go to a GeoTIFF inside the folder OUT.partial, and a checksum of each to a journal beside it. A tile
counts as done only if it reads back with its checksum, so it does not matter how the last run ended.
"""

import json
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rasterio.io import DatasetWriter

from unips.arrays import Mask, Span
from unips.errors import OutputError
from unips.host.gdal import block_cache, silent_libtiff
from unips.imagery.files.gdal_errors import GDAL_ERRORS
from unips.imagery.files.stamps import ChangedInputError
from unips.jobs.output.conversion import convert, write_mask
from unips.jobs.output.formats import Conversion
from unips.jobs.output.tile_file import READ_BACK_FAILED, Prepared, TileFile
from unips.jobs.resume.journal import Identity, Journal
from unips.jobs.resume.stopping import explained, resumable_journal, with_resume_hint
from unips.jobs.resume.work_folder import WorkFolder
from unips.jobs.tiles.tiling import Layout
from unips.options import FileOptions
from unips.storage.atomic import check_destination
from unips.workers import Workers

SAVE_SECONDS = 5.0


@dataclass(frozen=True)
class OutputFile:
    """All that is settled about a result's file before its first tile."""

    path: Path
    profile: dict[str, Any]  # This is rasterio's, for the GeoTIFF that the tiles go to.
    write_metadata: Callable[[DatasetWriter], None]
    conversion: Conversion | None
    mask: Callable[[Span], Mask] | None  # It gives the valid pixels of a file that has no nodata value.


class SceneWriter:
    """Takes a result's file from its work folder to its name. A resumed run must match `identity`."""

    def __init__(
        self, output: OutputFile, layout: Layout, identity: Identity, file: FileOptions, workers: Workers
    ) -> None:
        self.output, self.file, self.folder = output, file, WorkFolder(output.path)
        self.identity = json.loads(json.dumps(identity))
        path = self.folder.unconverted if output.conversion else self.folder.staged
        self.tiles = TileFile(path, output.path, layout, output.profile, workers)
        self._saved = time.monotonic()

    @property
    def checksums(self) -> list[int]:
        """One for each tile that is done."""
        return self.tiles.checksums

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Create or resume the file, and rename it to the output if the block succeeds."""
        with silent_libtiff(), block_cache(self.tiles.flush_bytes), self.folder.locked():
            if self.file.resume and (stopped := resumable_journal(self.folder, self.output.path, self.identity)):
                self._resume(stopped)
            try:
                if not self.checksums:
                    self._create()
                self.tiles.open_blocks()
                yield
                self._finish()
            except BaseException as error:
                raise self._stop(error) from None

    def write(self, tile: Prepared | None) -> None:
        """Write the next tile, or leave it empty. The journal is saved every few seconds."""
        if tile is None:
            self.tiles.skip()
        else:
            self.tiles.write(tile)
        if time.monotonic() - self._saved > SAVE_SECONDS:
            self._save()
            # A full disk should stop the run now, not when every tile has been computed.
            if self.tiles.valid_tiles(len(self.checksums) - 1) < len(self.checksums):
                raise OSError(READ_BACK_FAILED)

    def _create(self) -> None:
        """Start an empty file, in place of what an earlier run left."""
        self.folder.clear()
        self.folder.staged.parent.mkdir(exist_ok=True)
        self.output.write_metadata(self.tiles.create())
        self._save()

    def _save(self) -> None:
        """Flush the tiles, then record their checksums in the journal."""
        self.tiles.flush()
        Journal(self.identity, self.checksums).write(self.folder.journal)
        self._saved = time.monotonic()

    def _resume(self, stopped: Journal) -> None:
        """Take over a stopped run's layout, and those of its tiles that read back."""
        self.identity["tile"], self.tiles.layout = stopped.identity["tile"], stopped.layout()
        self.checksums[:] = stopped.checksums[: len(self.tiles.layout)]
        if self.output.conversion and self.folder.staged.exists() and not self.tiles.path.exists():
            self.folder.staged.rename(self.tiles.path)  # The stopped run wrote these tiles with no final copy.
        del self.checksums[self.tiles.valid_tiles() :]

    def _finish(self) -> None:
        """Check the file, convert it if need be, and give it and its sidecars the output's name."""
        self._save()
        self.tiles.check()
        if self.output.mask:
            write_mask(self.tiles.path, self.output.mask)
        if self.output.conversion:
            convert(self.tiles, self.folder.staged, self.output.conversion)
        with self.folder.staged.open("r+b") as file:
            os.fsync(file.fileno())
        check_destination(self.output.path, [], self.file.overwrite)
        self.folder.publish()

    def _stop(self, error: BaseException) -> BaseException:
        """Save the tiles that are done, and return the error for the user."""
        with suppress(OSError, OutputError, *GDAL_ERRORS):
            self._save()
        error = explained(error, self.folder, self.output.path)
        if self.checksums and not isinstance(error, ChangedInputError):
            return with_resume_hint(error, self.folder)
        self.folder.clear()
        return error
