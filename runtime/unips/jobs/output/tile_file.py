"""The GeoTIFF that a result's tiles go to, in order, and the checksum by which each is read back."""

import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.io import DatasetWriter
from rasterio.windows import Window

from unips.host.gdal import is_forked, with_sidecars
from unips.imagery.files.gdal_errors import GDAL_ERRORS, is_out_of_memory, out_of_memory
from unips.imagery.files.reader import open_quietly
from unips.jobs.output.formats import BLOCK
from unips.jobs.output.tiff_blocks import BlockFile
from unips.jobs.tiles.tiling import Layout
from unips.workers import Workers

CHECKED_RUN = 32  # One thread reads back so many tiles at a time.
FLUSH_BYTES = 8 << 20  # Blocks that wait to be written push the inputs' blocks out of GDAL's cache.
READ_BACK_FAILED = "it does not read back as written"


@lru_cache(maxsize=4)
def _constant_checksum(size: int, value: float, dtype: str) -> int:
    return zlib.crc32(np.full(size, value, dtype).data)


@dataclass(frozen=True)
class Prepared:
    """A tile's core, ready to be written."""

    checksum: int  # of its pixels
    content: list[bytes] | NDArray[Any]  # its compressed blocks, or its pixels if GDAL is to compress them


class TileFile:
    """`checksums` has one for each tile that is done. Messages call the file `out`, which is the name it will get."""

    def __init__(self, path: Path, out: Path, layout: Layout, profile: dict[str, Any], workers: Workers) -> None:
        self.path, self.out, self.layout, self.profile, self._workers = path, out, layout, profile, workers
        self.checksums: list[int] = []
        self.blocks: BlockFile | None = None
        self._dataset: DatasetWriter | None = None
        self._skipped: set[int] = set()
        # Opening the file reads the place of every block, so a huge file is closed less often.
        blocks = profile["count"] * layout.height * layout.width // BLOCK**2
        self.flush_bytes, self._unflushed = min(max(FLUSH_BYTES, 256 * blocks), 32 * FLUSH_BYTES), 0

    def create(self) -> DatasetWriter:
        """Start an empty file. It stays open, for its metadata to be written."""
        # Without SPARSE_OK, GDAL would write out every empty block when the file is first closed.
        with with_sidecars():
            self._dataset = open_quietly(self.path, "w", **self.profile | {"SPARSE_OK": "TRUE"})
        return self._dataset

    def open_blocks(self) -> None:
        """Take over the writing of blocks from GDAL, if the file's format allows it."""
        if str(self.profile.get("ZLEVEL")) != "1" or len(self.checksums) == len(self.layout):
            return
        side = self.layout.side if len(self.layout) > 1 else None
        self.blocks = BlockFile.open(self.path, np.dtype(self.profile["dtype"]), side)
        if self.blocks:
            self.blocks.keep_only([self.layout[index].core for index in range(len(self.checksums))])

    def flush(self) -> None:
        """Closing the file is rasterio's only way to flush its blocks to disk."""
        dataset, self._dataset, self._unflushed = self._dataset, None, 0
        if dataset is not None:
            with with_sidecars():
                dataset.close()

    def prepare(self, data: NDArray[Any]) -> Prepared:
        """The slow part of writing a tile's core, which any thread may do."""
        checksum = zlib.crc32(np.ascontiguousarray(data).data)
        return Prepared(checksum, self.blocks.compress(data) if self.blocks else data)

    def write(self, tile: Prepared) -> None:
        """Write the next tile's core."""
        if isinstance(tile.content, list):
            assert self.blocks is not None
            self.blocks.append(self.layout[len(self.checksums)].core, tile.content)
        else:
            self._write_through_gdal(tile.content)
        self.checksums.append(tile.checksum)

    def _write_through_gdal(self, data: NDArray[Any]) -> None:
        if self._dataset is None:
            threads = 1 if is_forked() else self.profile.get("NUM_THREADS", self._workers.count)
            self._dataset = open_quietly(self.path, "r+", NUM_THREADS=threads)
        self._dataset.write(data, window=self._window(len(self.checksums)))
        self._unflushed += data.nbytes
        if self._unflushed > self.flush_bytes:
            self.flush()

    def skip(self) -> None:
        """Leave the next tile's blocks unwritten. GDAL reads such blocks as nodata."""
        profile, window = self.profile, self._window(len(self.checksums))
        self._skipped.add(len(self.checksums))
        size = profile["count"] * window.height * window.width
        self.checksums.append(_constant_checksum(size, profile["nodata"], profile["dtype"]))

    def _window(self, index: int) -> Window:
        return Window.from_slices(*self.layout[index].core)

    def _first_invalid(self, tiles: range) -> int | None:
        """The first of these tiles that does not match its checksum, or None."""
        written = [index for index in tiles if index not in self._skipped]
        if not written:
            return None
        index = written[0]
        try:
            with open_quietly(self.path) as dataset:
                for index in written:
                    if zlib.crc32(dataset.read(window=self._window(index)).data) != self.checksums[index]:
                        return index
        except GDAL_ERRORS as error:
            if is_out_of_memory(error):
                raise out_of_memory(f"GDAL could not read {self.out} back") from None
            return index
        return None

    def valid_tiles(self, trusted: int = 0) -> int:
        """How many tiles, from the first, read back as they were written. The first `trusted` are not read."""
        written = len(self.checksums)
        runs = [range(first, min(first + CHECKED_RUN, written)) for first in range(trusted, written, CHECKED_RUN)]
        invalid = [index for index in self._workers.map(self._first_invalid, runs) if index is not None]
        return min(invalid, default=written)

    def check(self) -> None:
        """Read the finished file back, since GDAL does not report every failed write.

        Our own blocks are compared as they are stored, and only the last tile is decoded.
        """
        trusted = len(self.layout) - 1 if self.blocks and self.blocks.reads_back() else 0
        if self.valid_tiles(trusted) < len(self.layout):
            raise OSError(READ_BACK_FAILED)
        with with_sidecars(), open_quietly(self.path) as dataset:
            if "UNIPS_VERSION" not in dataset.tags() or (self.profile["crs"] and not dataset.crs):
                raise OSError(READ_BACK_FAILED)
