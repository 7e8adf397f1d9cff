"""The work for one result: the first pass and the plan once, and then fusion tile by tile."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np

from unips.arrays import Array
from unips.fusion.fuse import fuse_window, with_divisors
from unips.fusion.guidance import NORM_WINDOW
from unips.fusion.plan import Plan, make_plan
from unips.fusion.statistics.findings import report_findings, report_peaks
from unips.fusion.statistics.first_pass import as_measured, gather_statistics
from unips.fusion.statistics.mixes import split_scene
from unips.host.blas import one_blas_thread
from unips.imagery.scene import Composite, Scene
from unips.imagery.sources import Source
from unips.inference.sampler import Network
from unips.jobs.tiling import Layout, Tile
from unips.options import Options
from unips.workers import SERIAL, Workers


@dataclass(frozen=True)
class Part:
    """Bands that share a PAN, and their plan. The scene is as it was measured: aligned, and with its own blur."""

    scene: Scene
    plan: Plan

    @classmethod
    def of(cls, delivered: Scene, plan: Plan, network: Network) -> "Part":
        """Apply what the first pass measured to the scene, and complete the plan of a guided job."""
        options, scene = plan.options, as_measured(delivered, plan.statistics.alignment, plan.options)
        one_window = max(scene.shape[1:]) <= min(NORM_WINDOW, options.tile or NORM_WINDOW)
        if options.guidance and not one_window and (window := scene.read(*plan.statistics.fullest)):
            plan = with_divisors(plan, window, network)
        return cls(scene, plan)

    def fuse(self, tile: Tile, network: Network) -> Array | None:
        window = self.scene.read(*tile.window)
        if window is None or not window.valid[:, *tile.kept].any():
            return None
        return fuse_window(window, self.plan, network)[:, *tile.kept]


@dataclass(frozen=True)
class Job:
    """`order` picks the result's bands from those of the `parts`, and then the `unchanged` ones."""

    parts: list[Part]
    order: list[int]
    layout: Layout
    unchanged: Source | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.order), self.layout.height, self.layout.width

    @property
    def met_fill(self) -> float | None:
        """The value of the untagged fill that has been met so far."""
        return self.parts[0].scene.met_fill if self.parts else None

    def fuse(self, tile: Tile, network: Network) -> Array | None:
        """The kept part of one tile, or None if it has no valid pixel."""
        images = [part.fuse(tile, network) for part in self.parts]
        counts = [part.scene.shape[0] for part in self.parts]
        if self.unchanged:
            images.append(self.unchanged.read(*tile.window)[:, *tile.kept])
            counts.append(self.unchanged.shape[0])
        if all(image is None for image in images):
            return None
        if len(images) == 1 and self.order == sorted(self.order):
            return images[0]
        gap = np.full([span.stop - span.start for span in tile.kept], np.nan, np.float32)
        stacks = [[gap] * count if image is None else image for image, count in zip(images, counts, strict=True)]
        bands = list(chain.from_iterable(stacks))
        return np.stack([bands[index] for index in self.order])

    def core(self, index: int, shares: list[Array]) -> Array:
        """A tile's finished core, from its neighbours' shares and then its own. Missing pixels are NaN."""
        shape = len(self.order), *(span.stop - span.start for span in self.layout[index].core)
        if not shares or shares[-1].shape != shape:  # The tile is empty, and so are its neighbours' overlaps.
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
        """The whole result, with NaN for missing pixels."""
        result = np.empty(self.shape, np.float32)
        for tile, image in self.cores(runner):
            result[:, *tile.core] = image
        return result

    def filled(self, image: Array, nodata: float | None) -> Array:
        """Mark an array's missing pixels as its inputs did: with `nodata`, with their fill, or else with NaN."""
        value = self.met_fill if nodata is None else nodata
        if value is not None:
            image[np.isnan(image)] = value
        return image


Runner = Callable[[Job, Iterable[Tile]], Generator[Array | None, None, None]]


def threaded(network: Network, workers: Workers) -> Runner:
    """Fuse tiles in this process, one on each of the `workers`. A lone tile gets all of the network's cores."""

    def run(job: Job, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        if len(job.layout) == 1:
            return (job.fuse(tile, network) for tile in tiles)
        shared = network.with_streams(workers.count)
        return workers.pipeline(lambda tile: job.fuse(tile, shared), tiles)

    return run


def planned_job(scene: Scene, plan: Plan, network: Network) -> Job:
    """The job for a scene that has a PAN and is not yet co-registered, from a plan that was made elsewhere."""
    composite = Composite.of(scene)
    return Job([Part.of(scene, plan, network)], composite.order, Layout.choose(composite, network, plan.options))


def _plan_parts(scene: Scene, options: Options, network: Network, workers: Workers) -> tuple[list[Part], list[int]]:
    """Run the first pass on one scene. It gives the scene's parts, and which of its bands they hold, in their order."""
    if scene.pan.shape[0] == 1:
        statistics = gather_statistics(scene, options, None, workers, network.info.family)
        pieces = [(scene, list(range(scene.shape[0])), statistics)]
    else:
        pieces = split_scene(scene, options, network.info, workers)
    parts = [Part.of(piece, make_plan(statistics, options, network), network) for piece, _, statistics in pieces]
    return parts, [band for _, bands, _ in pieces for band in bands]


def prepare_job(
    inputs: Scene | Composite, options: Options, network: Network, workers: Workers = SERIAL, report: bool = True
) -> Job:
    """Run the first pass and plan the tiles. With `report`, what the first pass finds is logged."""
    composite = Composite.of(inputs) if isinstance(inputs, Scene) else inputs
    parts, held = list[Part](), list[int]()  # `held` lists the composite's bands in the order that the job has them
    for scene in composite.scenes:
        with one_blas_thread():
            own, bands = _plan_parts(scene, options, network, workers)
        if report:
            report_findings(own[0].scene, own[0].plan.statistics.alignment, options)
        parts += own
        held += [len(held) + band for band in bands]
    if report:
        report_peaks([part.plan.statistics.peak for part in parts if part.plan.statistics.peak])
    held += range(len(held), len(composite.order))
    order = [held.index(band) for band in composite.order]
    return Job(parts, order, Layout.choose(composite, network, options), composite.unchanged)
