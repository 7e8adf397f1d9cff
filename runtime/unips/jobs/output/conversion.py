"""What is done to a finished GeoTIFF: giving it a mask, and copying it into another format."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio.shutil
from rasterio.windows import Window

from unips.arrays import Mask, Span
from unips.imagery.files.reader import open_quietly
from unips.jobs.output.formats import BLOCK, Conversion
from unips.jobs.output.tile_file import READ_BACK_FAILED, TileFile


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


def convert(tiles: TileFile, out: Path, conversion: Conversion) -> None:
    """Copy the tiles into the final format, and check that the copy can be read."""
    if conversion.lossy:
        _mask_gaps(tiles)
    rasterio.shutil.copy(tiles.path, out, conversion.driver, **conversion.options)
    with open_quietly(out) as copy:  # Whole rows are read, because PNG and JPEG decode only in order.
        for strip in _strips(copy.height, copy.width, max(copy.block_shapes[0][0], 16)):
            copy.read(window=Window.from_slices(*strip))
