"""The finished tiles of a result in a file, within its cutline."""

from collections.abc import Generator, Iterable
from contextlib import closing
from itertools import tee

import numpy as np

from unips.arrays import Array
from unips.imagery.files.pair import Pair
from unips.imagery.geometry.outline import Outline
from unips.jobs.tiles.job import Runner, TileJob
from unips.jobs.tiles.tiling import Tile

SPARSE_BELOW = 0.1  # A mosaic whose data cover less than this share of it gives a sparse GeoTIFF.


def _only_inside(outline: Outline, runner: Runner) -> Runner:
    """A runner that fuses only the tiles which give a pixel inside the outline. The others are empty."""

    def run(job: TileJob, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        def is_needed(tile: Tile) -> bool:
            return bool(outline.mask(*(slice(side.start, side.stop + job.layout.blend) for side in tile.core)).any())

        to_submit, to_yield = tee((tile, is_needed(tile)) for tile in tiles)
        with closing(runner(job, (tile for tile, needed in to_submit if needed))) as results:
            for _, needed in to_yield:
                yield next(results) if needed else None

    return run


def cores_of(pair: Pair, job: TileJob, runner: Runner, first: int, sparse: bool) -> Generator[Array | None, None, None]:
    """Each tile's core from the `first` on. If `sparse`, a nearly empty mosaic's empty tiles are None."""
    coverage, outline = pair.composite.coverage if sparse else None, pair.outline
    if coverage and coverage.cells.mean() >= SPARSE_BELOW:
        coverage = None
    with closing(job.cores(_only_inside(outline, runner) if outline else runner, first)) as cores:
        for tile, image in cores:
            if coverage and not coverage.touches(*tile.window):
                yield None
            else:
                yield np.where(outline.mask(*tile.core), image, np.nan) if outline else image
