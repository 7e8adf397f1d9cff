"""One scene's work: surveyed and planned once, then fused tile by tile."""

import logging
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from unips.arrays import Array
from unips.fusion.fuse import Plan, back_project, make_plan, read_window, run_bridge
from unips.fusion.survey import survey_scene
from unips.imagery.scene import Scene
from unips.inference.sampler import Network
from unips.jobs.tiling import Layout, Tile, map_tiles
from unips.options import Options

log = logging.getLogger(__name__)
_pools = ThreadpoolController()


@dataclass(frozen=True)
class Job:
    scene: Scene
    plan: Plan
    layout: Layout

    def fuse(self, tile: Tile, network: Network, lanes: int = 1, finish: bool = True) -> Array | None:
        """The kept part of one tile, or None if it has no valid pixel. Unless `finish`, it is not back-projected."""
        window = read_window(self.scene, self.plan.survey, tile.window)
        if window is None or not window.valid[:, *tile.kept].any():
            return None
        fused = run_bridge(window, self.plan, network, lanes)
        return (back_project(fused, window) if finish else fused)[:, *tile.kept]

    def core(self, index: int, shares: list[Array]) -> Array:
        """A tile's finished core, from its neighbours' shares and then its own. Missing pixels are NaN."""
        shape = self.scene.shape[0], *(span.stop - span.start for span in self.layout[index].core)
        if not shares or shares[-1].shape != shape:  # the tile is empty, and so are the strips that reach into it
            return np.full(shape, np.nan, np.float32)
        result = shares[-1] if len(shares) == 1 else shares[-1].copy()
        for share in shares[:-1]:
            result[:, : share.shape[1], : share.shape[2]] += share
        return result

    def cores(self, runner: "Runner", first: int = 0) -> Generator[tuple[Tile, Array], None, None]:
        """Each finished tile in order, from the `first` on."""
        start, owed = self.layout.restart(first), defaultdict(list)
        tiles = (self.layout[index] for index in range(start, len(self.layout)))
        with one_blas_thread(), closing(runner(self, tiles)) as results:
            for index, result in enumerate(results, start):
                for target, share in self.layout.shares(index, result).items():
                    owed[target].append(share)
                shares = owed.pop(index, [])
                if index >= first:
                    yield self.layout[index], self.core(index, shares)

    def assemble(self, runner: "Runner") -> Array:
        result = np.empty(self.scene.shape, np.float32)
        for tile, image in self.cores(runner):
            result[:, *tile.core] = image
        return result


Runner = Callable[[Job, Iterable[Tile]], Generator[Array | None, None, None]]


def one_blas_thread() -> Any:
    """NumPy's matrices are small here, and its idle threads would spin against the engine's."""
    return _pools.limit(limits=1, user_api="blas")


def threaded(network: Network, lanes: int) -> Runner:
    """Fuse up to `lanes` tiles at once in this process."""

    def run(job: Job, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        if len(job.layout) == 1:
            return (job.fuse(tile, network) for tile in tiles)
        return map_tiles(lambda tile: job.fuse(tile, network, lanes), tiles, lanes)

    return run


def prepare_job(scene: Scene, options: Options, network: Network, report: bool = True) -> Job:
    """With `report`, the outcome of alignment is logged."""
    with one_blas_thread():
        survey = survey_scene(scene, options)
        plan = make_plan(scene, survey, options, network)
    if report and any(survey.shift):
        down, right = survey.shift
        log.info("aligned the PAN to the MS: shift of %+.2f rows and %+.2f columns, in PAN pixels", down, right)
    elif report and options.align == "auto":
        log.info(
            "left the PAN in place: %s",
            "it is aligned" if survey.aligned else "too little shared texture to tell a shift",
        )
    return Job(scene, plan, Layout.choose(scene, network, options))
