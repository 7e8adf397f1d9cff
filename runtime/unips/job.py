"""One scene's work: surveyed and planned once, then fused tile by tile."""

import logging
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from unips.fusion import Plan, back_project, make_plan, run_bridge
from unips.options import Options
from unips.resample import Array
from unips.sampler import Network
from unips.scene import Scene
from unips.survey import Survey, survey_scene
from unips.tiling import Layout, Tile, map_tiles

# Tiles in flight. Each holds its own activations, so more would break the bound on memory.
MOST_LANES, MOST_PAPER_LANES = 4, 2

log = logging.getLogger(__name__)
_pools = ThreadpoolController()


@dataclass(frozen=True)
class Job:
    scene: Scene
    plan: Plan
    layout: Layout

    def fuse(self, tile: Tile, network: Network, lanes: int = 1) -> Array | None:
        """The kept part of one tile, or None if it has no valid pixel."""
        window = self.scene.read(*tile.window, self.plan.shift)
        if window is None or not window.valid[:, *tile.kept].any():
            return None
        return back_project(run_bridge(window, self.plan, network, lanes), window)[:, *tile.kept]

    def cores(self, runner: "Runner", first: int = 0) -> Generator[tuple[Tile, Array], None, None]:
        """Each finished tile in order, from the `first` on. Missing pixels are NaN."""
        start = self.layout.restart(first)
        tiles = (self.layout[index] for index in range(start, len(self.layout)))
        with one_blas_thread(), closing(runner(self, tiles)) as results:
            for index, (tile, image) in enumerate(self.layout.join(results, start), start):
                if index >= first:
                    sides = (span.stop - span.start for span in tile.core)
                    yield tile, np.full((self.scene.shape[0], *sides), np.nan, np.float32) if image is None else image

    def assemble(self, runner: "Runner") -> Array:
        result = np.empty(self.scene.shape, np.float32)
        for tile, image in self.cores(runner):
            result[:, *tile.core] = image
        return result


Runner = Callable[[Job, Iterable[Tile]], Generator[Array | None, None, None]]


def one_blas_thread() -> Any:
    """NumPy's matrices are small here, and its idle threads would spin against the engine's."""
    return _pools.limit(limits=1, user_api="blas")


def threaded(network: Network, threads: int) -> Runner:
    def run(job: Job, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        if len(job.layout) == 1:
            return (job.fuse(tile, network) for tile in tiles)
        lanes = min(threads, MOST_LANES if network.info.lean else MOST_PAPER_LANES)
        return map_tiles(lambda tile: job.fuse(tile, network, lanes), tiles, lanes)

    return run


def prepare_job(scene: Scene, options: Options, network: Network) -> tuple[Job, Survey]:
    with one_blas_thread():
        survey = survey_scene(scene, options)
        plan = make_plan(scene, survey, options, network)
    if any(survey.shift):
        down, right = survey.shift
        log.info("aligned the PAN to the MS: shift of %+.2f rows and %+.2f columns, in PAN pixels", down, right)
    elif options.align == "auto":
        log.info("left the PAN in place: %s", "it is aligned" if survey.aligned else "too little shared texture to tell a shift")
    return Job(scene, plan, Layout.choose(scene.shape, scene.grids.ratio, network.info, options.tile)), survey
