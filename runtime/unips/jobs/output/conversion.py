"""What is done to a finished GeoTIFF: giving it a mask, and copying it into another format."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.enums import MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from unips.arrays import Mask, Span
from unips.host.gdal import is_forked, with_sidecars
from unips.imagery.files.reader import open_quietly
from unips.jobs.output.formats import BLOCK, Conversion
from unips.jobs.output.tiff_blocks import untag_alpha
from unips.jobs.output.tile_file import READ_BACK_FAILED, TileFile

SPARE_BYTES = 1 << 14  # A disk that takes so many more bytes after a copy was not full during it.


def _strips(height: int, width: int, rows: int = BLOCK) -> list[Span]:
    return [(slice(top, min(top + rows, height)), slice(0, width)) for top in range(0, height, rows)]


def write_mask(path: Path, mask: Callable[[Span], Mask]) -> None:
    """Give the file an internal mask. `mask` tells which pixels of a span are valid."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), open_quietly(path, "r+") as dataset:
        strips = _strips(dataset.height, dataset.width)
        for strip in strips:
            dataset.write_mask(mask(strip), Window.from_slices(*strip))
    with open_quietly(path) as dataset:  # The last strip is the one that a full disk would lose.
        if not np.array_equal(dataset.read_masks(1, window=Window.from_slices(*strips[-1])) > 0, mask(strips[-1])):
            raise OSError(READ_BACK_FAILED)


def _mask_gaps(tiles: TileFile) -> None:
    """Replace the nodata value with a mask, which survives lossy compression."""
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), open_quietly(tiles.path, "r+") as dataset:
        if (nodata := dataset.nodata) is None:
            return
        for window in (Window.from_slices(*tiles.layout[index].core) for index in range(len(tiles.layout))):
            data = dataset.read(window=window)
            dataset.write_mask(((data != nodata) & ~np.isnan(data)).any(0), window)
        dataset.nodata = None


def _description(dataset: DatasetReader, warps: bool) -> list[Any]:
    """What a copy must keep besides its pixels. Formats spell a CRS differently, so only its presence counts."""
    report, has_transform = dataset.tags().get("UNIPS_REPORT"), not dataset.transform.is_identity
    if warps:
        return [report]
    return [report, bool(dataset.crs), has_transform, bool(dataset.gcps[0]), bool(dataset.rpcs)]


def _is_whole(copy: DatasetReader, source: DatasetReader, conversion: Conversion) -> bool:
    """Whether the copy has the source's description, mask and pixels, as far as the conversion keeps them."""
    if _description(copy, conversion.warps) != _description(source, conversion.warps):
        return False
    has_mask = source.mask_flag_enums[0] == [MaskFlags.per_dataset] and not conversion.warps
    # Whole rows are read, because PNG and JPEG decode only in order.
    for strip in _strips(copy.height, copy.width, max(copy.block_shapes[0][0], BLOCK)):
        window = Window.from_slices(*strip)
        pixels = copy.read(window=window)
        if conversion.keeps_values and not np.array_equal(pixels, source.read(window=window), equal_nan=True):
            return False
        if has_mask and not np.array_equal(*(each.read_masks(1, window=window) > 0 for each in (copy, source))):
            return False
    return True


def _check_for_room(folder: Path) -> None:
    """Several of GDAL's drivers ignore a failed write, even of a file's last bytes. The disk is then still full."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(os.urandom(SPARE_BYTES))
        probe.flush()
        os.fsync(probe.fileno())


def convert(tiles: TileFile, out: Path, conversion: Conversion) -> None:
    """Copy the tiles into the final format, and check the copy and its sidecars against them."""
    options = {**conversion.options, "NUM_THREADS": 1} if is_forked() and conversion.is_tiff else conversion.options
    with with_sidecars(), rasterio.Env(GDAL_ERROR_ON_LIBJPEG_WARNING=True):
        if conversion.lossy:
            _mask_gaps(tiles)
        rasterio.shutil.copy(tiles.path, out, conversion.driver, **options)
        _check_for_room(out.parent)
        with open_quietly(tiles.path) as source, open_quietly(out) as copy:
            if not _is_whole(copy, source, conversion):
                raise OSError(READ_BACK_FAILED)
            has_added_alpha = copy.count > source.count
    if conversion.driver == "COG" and not has_added_alpha:
        untag_alpha(out)
