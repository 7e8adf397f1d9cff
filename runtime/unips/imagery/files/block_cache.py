"""How large GDAL's block cache must be for each block to be fetched and decoded once.

Tiles run row by row, and neighbouring rows of tiles share blocks. The cache must therefore hold every block that one
row of tiles touches. Left alone, it would grow to 5% of the machine's memory, whether that is too much or too little.
"""

import math

import numpy as np
from rasterio.enums import Interleaving

from unips.imagery.files.rasters import Raster
from unips.imagery.selection import Selection

SMALLEST_CACHE, LARGEST_CACHE = 16 << 20, 1 << 30
# Both are in PAN pixels. The second also covers the margins that warping and filling read.
USUAL_TILE, HALOS = 384, 128
BLOCKS_IN_USE = 3  # The tiles in flight touch so many blocks across, beyond one tile's width.


def _pixel_bytes(raster: Raster, indexes: set[int]) -> int:
    """Where a block holds all the bands, GDAL caches them all."""
    dataset = raster.first.dataset
    cached = indexes if dataset.interleaving == Interleaving.band else dataset.indexes
    return sum(np.dtype(dataset.dtypes[index - 1]).itemsize for index in cached) + raster.first.has_mask


def _is_cheap_to_read_again(raster: Raster) -> bool:
    """Whether it is a plain, uncompressed file, which the system's own cache holds."""
    file = raster.first
    is_raw = file.dataset.driver == "GTiff" and "COMPRESSION" not in file.dataset.tags(ns="IMAGE_STRUCTURE")
    return is_raw and not file.is_remote and not file.archive


def _needs(raster: Raster, indexes: set[int], tile_share: float, width_share: float) -> tuple[int, int]:
    """The bytes for the tiles in flight, and for a whole row of tiles. The shares are of its height and width."""
    (block_rows, block_columns), frame = raster.first.block_shape, raster.frame
    tile = math.ceil(tile_share * frame.height)
    rows = block_rows * min(math.ceil(tile / block_rows) + 1, math.ceil(frame.height / block_rows))
    block_column_bytes = rows * block_columns * _pixel_bytes(raster, indexes)
    across = min(math.ceil(width_share * frame.width / block_columns) + 1, math.ceil(frame.width / block_columns))
    in_flight = min(math.ceil(tile / block_columns) + BLOCKS_IN_USE, across) * block_column_bytes
    return in_flight, in_flight if _is_cheap_to_read_again(raster) else in_flight + across * block_column_bytes


def cache_bytes(selection: Selection, columns: int, tile: int | None) -> int:
    """For reading so many `columns` of the PAN. If a row of tiles cannot fit, a large cache would gain nothing."""
    bands, pan = [*selection.sharp, *selection.coarse, *selection.carried], selection.sharp[0].raster.frame
    shares = ((tile or USUAL_TILE) + HALOS) / pan.height, columns / pan.width
    needs = [
        _needs(raster, {band.index for band in bands if band.raster is raster}, *shares)
        for raster in {band.raster for band in bands}
    ]
    in_flight, whole_row = (SMALLEST_CACHE + sum(each) for each in zip(*needs, strict=True))
    return whole_row if whole_row <= LARGEST_CACHE else min(in_flight, LARGEST_CACHE)
