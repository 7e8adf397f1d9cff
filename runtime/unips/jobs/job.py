"""One scene's work: surveyed and planned once, then fused tile by tile."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from unips.arrays import Array
from unips.fusion.findings import report_findings
from unips.fusion.fuse import fuse_window, with_divisors
from unips.fusion.guidance import NORM_WINDOW
from unips.fusion.plan import Plan, make_plan
from unips.fusion.survey import as_measured, survey_scene
from unips.imagery.scene import Scene
from unips.inference.sampler import Network
from unips.jobs.tiling import Layout, Tile, map_tiles
from unips.options import Options

_pools = ThreadpoolController()


@dataclass(frozen=True)
class Job:
    scene: Scene
    plan: Plan
    layout: Layout

    def fuse(self, tile: Tile, network: Network, lanes: int = 1) -> Array | None:
        """The kept part of one tile, or None if it has no valid pixel."""
        window = self.scene.read(*tile.window)
        if window is None or not window.valid[:, *tile.kept].any():
            return None
        return fuse_window(window, self.plan, network, lanes)[:, *tile.kept]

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


def planned_job(scene: Scene, plan: Plan, network: Network) -> Job:
    """`scene` is as it was delivered."""
    options, scene = plan.options, as_measured(scene, plan.survey.alignment, plan.options)
    one_window = max(scene.shape[1:]) <= min(NORM_WINDOW, options.tile or NORM_WINDOW)
    if options.guidance and not one_window and (window := scene.read(*plan.survey.fullest)):
        plan = with_divisors(plan, window, network)
    return Job(scene, plan, Layout.choose(scene, network, options))


def prepare_job(scene: Scene, options: Options, network: Network, report: bool = True) -> Job:
    """With `report`, what the first pass finds is logged."""
    with one_blas_thread():
        job = planned_job(scene, make_plan(survey_scene(scene, options), options, network), network)
    if report:
        report_findings(job.scene, job.plan)
    return job
