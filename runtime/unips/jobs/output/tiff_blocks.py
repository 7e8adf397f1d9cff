"""Compressing a GeoTIFF's blocks on any thread, and appending them to a file that GDAL has created.

GDAL compresses in the thread that writes, and does not report every failed write. So for the default format it only
creates the file, with its metadata and no blocks. TIFF 6.0 and Adobe's technical note 3 define the two predictors.
"""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from unips.arrays import Span

# TIFF's tags, and the values of them that matter here.
WIDTH, HEIGHT, BITS, COMPRESSION, BANDS, PLANAR, PREDICTOR, EXTRA_SAMPLES = 256, 257, 258, 259, 277, 284, 317, 338
BLOCK_WIDTH, BLOCK_HEIGHT, OFFSETS, BYTE_COUNTS = 322, 323, 324, 325
DEFLATE, SEPARATE_PLANES, INTEGER_PREDICTOR, FLOAT_PREDICTOR = 8, 2, 2, 3
TYPE_BYTES = {3: 2, 4: 4, 5: 8, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}  # The others take 1.
POINTER_BYTES = {b"II*\0": 4, b"II+\0": 8}  # The keys are the signatures of little-endian TIFF and BigTIFF.
CHUNK = 1 << 20  # So many bytes are read back at a time.


@dataclass(frozen=True)
class _Field:
    """Where a tag's values lie in the file."""

    place: int
    count: int
    dtype: np.dtype[Any]

    @property
    def end(self) -> int:
        return self.place + self.count * self.dtype.itemsize

    def read(self, file: BinaryIO) -> NDArray[np.int64]:
        file.seek(self.place)
        return np.frombuffer(file.read(self.end - self.place), self.dtype).astype(np.int64)

    def write(self, file: BinaryIO, first: int, values: NDArray[np.int64]) -> None:
        if values.max() > np.iinfo(self.dtype).max:
            raise OSError("it would pass the 4 GB that a classic TIFF can hold, and needs --co BIGTIFF=YES")
        file.seek(self.place + first * self.dtype.itemsize)
        file.write(values.astype(self.dtype).tobytes())


def _directories(file: BinaryIO) -> Iterator[tuple[dict[int, _Field], int]]:
    """Each image's fields by tag, and the end of its metadata. There are none unless the file is little-endian."""
    if not (pointer := POINTER_BYTES.get(file.read(4))):
        return
    entry, link = struct.Struct("<HHII" if pointer == 4 else "<HHQQ"), pointer
    while True:
        file.seek(link)
        if not (start := int.from_bytes(file.read(pointer), "little")):
            return
        file.seek(start)
        fields = {}
        for _ in range(int.from_bytes(file.read(2 if pointer == 4 else 8), "little")):
            tag, kind, count, place = entry.unpack(file.read(entry.size))
            size = TYPE_BYTES.get(kind, 1)
            place = place if count * size > pointer else file.tell() - pointer
            fields[tag] = _Field(place, count, np.dtype(f"<u{size}"))
        link = file.tell()
        yield fields, max(link + pointer, *(field.end for field in fields.values()))


def _read_directory(file: BinaryIO) -> tuple[dict[int, _Field], int] | None:
    """The file's one directory, or None if it has more."""
    found = list(islice(_directories(file), 2))
    return found[0] if len(found) == 1 else None


def untag_alpha(path: Path) -> None:
    """Declare that no band of a TIFF is an alpha. GDAL's COG driver takes the last of any four 8-bit bands for one."""
    with path.open("r+b") as file:
        for fields, _ in _directories(file):
            if extra := fields.get(EXTRA_SAMPLES):
                extra.write(file, 0, np.zeros(extra.count, np.int64))


def _predicted(blocks: NDArray[Any]) -> NDArray[Any]:
    """Each value minus the one to its left. Floats are first split into their bytes, most significant first."""
    if blocks.dtype.kind == "f":
        planes = blocks.view(np.uint8).reshape(*blocks.shape, -1)[..., ::-1].swapaxes(-1, -2)
        blocks = np.ascontiguousarray(planes).reshape(*blocks.shape[:-1], -1)
    result = np.empty(blocks.shape, blocks.dtype)
    result[..., 0] = blocks[..., 0]
    np.subtract(blocks[..., 1:], blocks[..., :-1], out=result[..., 1:])
    return result


class BlockFile:
    """A tiled GeoTIFF with DEFLATE, a predictor and separate bands. It takes windows that consist of whole blocks."""

    def __init__(self, path: Path, fields: dict[int, _Field], tags: dict[int, int], metadata_end: int) -> None:
        self.path, self._offsets, self._byte_counts = path, fields[OFFSETS], fields[BYTE_COUNTS]
        self._block = tags[BLOCK_HEIGHT], tags[BLOCK_WIDTH]
        self._grid = tags[BANDS], -(-tags[HEIGHT] // tags[BLOCK_HEIGHT]), -(-tags[WIDTH] // tags[BLOCK_WIDTH])
        self._start = self._end = metadata_end  # of the bytes that this object has appended
        self._checksum = 0

    @classmethod
    def open(cls, path: Path, dtype: np.dtype[Any], side: int | None) -> "BlockFile | None":
        """None if the file is of another kind, or tiles of this `side` would split its blocks. A lone tile has none."""
        with path.open("rb") as file:
            fields, metadata_end = _read_directory(file) or ({}, 0)
            needed = WIDTH, HEIGHT, BITS, COMPRESSION, BANDS, PLANAR, PREDICTOR, BLOCK_WIDTH, BLOCK_HEIGHT
            if not fields.keys() >= {*needed, OFFSETS, BYTE_COUNTS} or fields[OFFSETS].dtype.itemsize < 4:
                return None
            tags = {tag: int(fields[tag].read(file)[0]) for tag in needed}
        suits = (
            (tags[COMPRESSION], tags[BITS]) == (DEFLATE, 8 * dtype.itemsize)
            and tags[PREDICTOR] == (FLOAT_PREDICTOR if dtype.kind == "f" else INTEGER_PREDICTOR)
            and (tags[PLANAR] == SEPARATE_PLANES or tags[BANDS] == 1)
            and not (side and (side % tags[BLOCK_HEIGHT] or side % tags[BLOCK_WIDTH]))
        )
        return cls(path, fields, tags, metadata_end) if suits else None

    def _blocks_of(self, window: Span) -> Span:
        rows, columns = (
            slice(span.start // size, -(-span.stop // size)) for span, size in zip(window, self._block, strict=True)
        )
        return rows, columns

    def keep_only(self, windows: Sequence[Span]) -> None:
        """Forget all other blocks, which a stopped run may have left, and give back the room that they took."""
        kept = np.zeros(self._grid, bool)
        for window in windows:
            kept[:, *self._blocks_of(window)] = True
        with self.path.open("r+b") as file:
            offsets, byte_counts = (field.read(file) * kept.ravel() for field in (self._offsets, self._byte_counts))
            self._offsets.write(file, 0, offsets)
            self._byte_counts.write(file, 0, byte_counts)
            self._start = self._end = max(self._end, int((offsets + byte_counts).max()))
            file.truncate(self._end)

    def compress(self, data: NDArray[Any]) -> list[bytes]:
        """A window's blocks, by band, row and column. Any thread may call this."""
        (bands, height, width), (tall, wide) = data.shape, self._block
        if height % tall or width % wide:
            data = np.pad(data, ((0, 0), (0, -height % tall), (0, -width % wide)))
        blocks = np.ascontiguousarray(data).reshape(bands, -1, tall, data.shape[2] // wide, wide).swapaxes(2, 3)
        predicted = _predicted(blocks)
        return [isal_zlib.compress(block.data, 1) for block in predicted.reshape(-1, predicted[0, 0, 0].size)]

    def append(self, window: Span, blocks: list[bytes]) -> None:
        """Write what `compress` gave for this window, and then enter it in the file's tables."""
        (bands, down, across), (rows, columns), content = self._grid, self._blocks_of(window), b"".join(blocks)
        byte_counts = np.array([len(block) for block in blocks], np.int64)
        offsets = self._end + byte_counts.cumsum() - byte_counts
        lines = product(range(bands), range(rows.start, rows.stop))
        firsts = [(band * down + row) * across + columns.start for band, row in lines]
        with self.path.open("r+b") as file:
            file.seek(self._end)
            file.write(content)
            for field, values in ((self._offsets, offsets), (self._byte_counts, byte_counts)):
                for first, line in zip(firsts, values.reshape(len(firsts), -1), strict=True):
                    field.write(file, first, line)
        self._end, self._checksum = self._end + len(content), isal_zlib.crc32(content, self._checksum)

    def reads_back(self) -> bool:
        """Whether the file holds all the bytes that were appended, and its tables account for each of them."""
        with self.path.open("rb") as file:
            offsets, byte_counts = self._offsets.read(file), self._byte_counts.read(file)
            file.seek(self._start)
            checksum = 0
            while chunk := file.read(CHUNK):
                checksum = isal_zlib.crc32(chunk, checksum)
        order = np.argsort(offsets)[np.count_nonzero(offsets < self._start) :]
        starts, ends = offsets[order], (offsets + byte_counts)[order]
        return checksum == self._checksum and np.array_equal(np.append(starts, self._end), np.append(self._start, ends))
