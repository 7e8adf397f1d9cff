"""Opening a PAN and its MS files as one scene."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import rasterio

from unips.errors import InputError
from unips.imagery.deliveries.landsat import find_product
from unips.imagery.placement import place
from unips.imagery.reader import Band, PathLike, RasterFile, bands_of, source_of
from unips.imagery.scene import Scene, check_sizes, choose_bands
from unips.options import Options

# GDAL's block cache would otherwise grow to 5% of the machine's memory.
SMALLEST_CACHE, LARGEST_CACHE = 32 << 20, 512 << 20
TILE_ROWS = 512  # of the PAN, with the halo


@dataclass(frozen=True)
class Pair:
    scene: Scene
    files: list[RasterFile]  # the PAN's first
    bands: list[Band]  # the chosen ones of the MS
    band_names: list[str | None]
    nodata: float | None  # if it stands in for the files' own tags
    paths: list[str]  # every file that is read, a VRT's sources and a product's tar too


def _cache_bytes(files: Sequence[RasterFile]) -> int:
    """Enough to decode each block once, even where blocks are strips as wide as the scene."""
    needed = 0
    for dataset in (file.dataset for file in files):
        rows, columns = dataset.block_shapes[0]
        pixels = (TILE_ROWS * dataset.height // files[0].dataset.height + 2 * rows) * min(
            3 * columns + TILE_ROWS, dataset.width
        )
        needed += pixels * sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes)
    return min(SMALLEST_CACHE + needed, LARGEST_CACHE)


@contextmanager
def open_pair(pan: PathLike, ms: PathLike | Sequence[PathLike] | None, options: Options) -> Iterator[Pair]:
    """With no `ms`, `pan` is a Landsat product."""
    ms_paths = [ms] if isinstance(ms, str | os.PathLike) else [] if ms is None else list(ms)
    if not all(isinstance(path, str | os.PathLike) for path in (pan, *ms_paths)) or not (ms_paths or ms is None):
        raise InputError("pan must be a path, and ms a path or a list of paths; for arrays, use sharpen")
    known_names, nodata, paths = None, options.fill_value(), []
    if ms is None:
        product, paths = find_product(Path(pan)), [os.path.abspath(pan)]
        pan, ms_paths, known_names = product.pan, list(product.ms), product.names

    with ExitStack() as stack:
        # An Env sends GDAL's messages to the log. Without this option, it would write an index beside a .tar.gz.
        stack.enter_context(rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False))
        files = [stack.enter_context(closing(RasterFile(path))) for path in (pan, *ms_paths)]
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_cache_bytes(files)))
        if known_names and nodata is None and not any(file.marks_gaps for file in files):
            nodata = 0  # by the products' own specification
        paths += [path for file in files for path in file.dataset.files]
        names = files[0].name, files[1].name
        pan_bands, bands = bands_of(files[:1]), bands_of(files[1:])
        band_names: list[str | None] = [*(known_names or (band.get("descriptions") for band in bands))]
        count, chosen = len(bands), choose_bands(options, band_names)
        bands = [bands[index] for index in chosen]
        check_sizes((len(pan_bands), *files[0].dataset.shape), (len(bands), *files[1].dataset.shape), names)
        source, grids = place(files[0].dataset, files[1].dataset, source_of(bands, nodata), names)
        scene = Scene(source_of(pan_bands, nodata), source, replace(grids, mtf=options.gains(count, chosen)), names)
        yield Pair(scene, files, bands, [band_names[index] for index in chosen], nodata, paths)
