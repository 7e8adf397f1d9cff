"""The work for one result: the first pass and the plan once, and then fusion tile by tile."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from itertools import chain

import numpy as np

from unips.arrays import Array, Mask, Span
from unips.fusion.fuse import fuse_window, with_divisors
from unips.fusion.guidance import NORM_WINDOW
from unips.fusion.plan import FusionPlan, make_plan
from unips.fusion.statistics import legacy_mixes
from unips.fusion.statistics.findings import report_findings, report_peaks
from unips.fusion.statistics.first_pass import as_measured, check_has_data, gather_statistics
from unips.fusion.statistics.mixes import split_scene
from unips.host.blas import one_blas_thread
from unips.imagery.geometry.warp import has_source
from unips.imagery.scene import Composite, Scene
from unips.imagery.sources import Source, shifted
from unips.inference.sampler import Network
from unips.jobs.tiles.tiling import Layout, Tile
from unips.options import Options
from unips.workers import SERIAL, Workers


@dataclass(frozen=True)
class PlannedScene:
    """Bands that share a PAN, and their plan. The scene is as it was measured: aligned, and with its own blur."""

    scene: Scene
    plan: FusionPlan

    @classmethod
    def of(cls, delivered: Scene, plan: FusionPlan, network: Network) -> "PlannedScene":
        """Apply what the first pass measured to the scene, and complete the plan of a guided job."""
        options, scene = plan.options, as_measured(delivered, plan.statistics.alignment, plan.options)
        one_window = max(scene.shape[1:]) <= min(NORM_WINDOW, options.tile or NORM_WINDOW)
        if options.guidance and not one_window and (window := scene.read(*plan.statistics.fullest)):
            plan = with_divisors(plan, window, network)
        return cls(scene, plan)

    def fuse(self, tile: Tile, network: Network, hides_border: bool) -> Array | None:
        window = self.scene.read(*tile.window)
        if window is None or not window.valid[:, *tile.kept].any():
            return None
        fused = fuse_window(window, self.plan, network)
        if hides_border and window.has_gaps:
            np.copyto(fused, np.nan, where=np.isnan(window.pan))
        return fused[:, *tile.kept]


@dataclass(frozen=True)
class TileJob:
    """`order` picks the result's bands from those of the `parts`, and then the `unchanged` ones."""

    parts: list[PlannedScene]
    order: list[int]
    layout: Layout
    unchanged: Source | None = None
    hides_border: bool = False  # Pixels that co-registration leaves with no PAN are missing, and not the upsampled MS.

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.order), self.layout.height, self.layout.width

    @property
    def met_fill(self) -> float | None:
        """The value of the untagged fill that has been met so far."""
        return self.parts[0].scene.met_fill if self.parts else None

    def results_of(self, index: int) -> tuple[list[int], Scene]:
        """The result's bands that a part gives, as their numbers from 1, and as its scene with only those."""
        part, first = self.parts[index], sum(len(each.plan.wanted) for each in self.parts[:index])
        bands = dict(enumerate(part.plan.wanted, first))
        own = {number: bands[held] for number, held in enumerate(self.order, 1) if held in bands}
        return list(own), part.scene.with_bands(list(own.values()))

    def has_pan(self, span: Span) -> Mask:
        """For a span of the result: False on the border that co-registration leaves with no PAN."""
        rows, columns = (shifted(side, context[0]) for side, context in zip(span, self.layout.context, strict=True))
        scene = self.parts[0].scene
        return has_source(scene.warp, scene.shape[1:], rows, columns)

    @property
    def has_border(self) -> bool:
        """Whether there is such a border. It would reach one of the result's edges."""
        height, width = self.shape[1:]
        edges = [(slice(row, row + 1), slice(0, width)) for row in (0, height - 1)]
        edges += [(slice(0, height), slice(column, column + 1)) for column in (0, width - 1)]
        return bool(self.parts) and not all(self.has_pan(edge).all() for edge in edges)

    def fuse(self, tile: Tile, network: Network) -> Array | None:
        """The kept part of one tile, or None if it has no valid pixel."""
        images = [part.fuse(tile, network, self.hides_border) for part in self.parts]
        counts = [len(part.plan.wanted) for part in self.parts]
        if self.unchanged:
            images.append(self.unchanged.read(*tile.window)[:, *tile.kept])
            counts.append(self.unchanged.shape[0])
        if all(image is None for image in images):
            return None
        if len(images) == 1 and self.order == list(range(counts[0])):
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


Runner = Callable[[TileJob, Iterable[Tile]], Generator[Array | None, None, None]]


def threaded(network: Network, workers: Workers) -> Runner:
    """Fuse tiles in this process, one on each of the `workers`. A lone tile gets all of the network's cores."""

    def run(job: TileJob, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        if len(job.layout) == 1:
            return (job.fuse(tile, network) for tile in tiles)
        shared = network.with_streams(workers.count)
        return workers.pipeline(lambda tile: job.fuse(tile, shared), tiles)

    return run


def planned_job(scene: Scene, plan: FusionPlan, network: Network) -> TileJob:
    """The job for a scene that has a PAN and is not yet co-registered, from a plan that was made elsewhere."""
    composite = Composite.of(scene)
    return TileJob(
        [PlannedScene.of(scene, plan, network)], composite.order, Layout.choose(composite, network, plan.options)
    )


def _plan_parts(
    scene: Scene, wanted: list[int], options: Options, network: Network, workers: Workers
) -> tuple[list[PlannedScene], list[int]]:
    """Run the first pass on one scene. It gives the parts that hold its `wanted` bands, and those in their order."""
    if scene.pan.shape[0] == 1:
        pieces = [(scene, list(range(scene.shape[0])), gather_statistics(scene, options, None, workers, network.info))]
    elif network.info.is_legacy and network.info.inputs_version == 1:
        pieces = legacy_mixes.split_scene(scene, options, network.info, workers)
    else:
        pieces = split_scene(scene, options, network.info, workers)
    parts, held = [], []
    for piece, bands, statistics in pieces:
        if own := [index for index, band in enumerate(bands) if band in wanted]:
            parts.append(PlannedScene.of(piece, make_plan(statistics, options, network, own), network))
            held += [bands[index] for index in own]
    return parts, held


def prepare_job(
    inputs: Scene | Composite, options: Options, network: Network, workers: Workers = SERIAL, report: bool = True
) -> TileJob:
    """Run the first pass and plan the tiles. With `report`, what the first pass finds is logged."""
    composite = Composite.of(inputs) if isinstance(inputs, Scene) else inputs
    parts, held, first = (
        list[PlannedScene](),
        list[int](),
        0,
    )  # `held` lists the composite's bands in the job's own order.
    for scene in composite.scenes:
        check_has_data(scene)
        wanted = [band for band in range(scene.shape[0]) if first + band in composite.order]
        with one_blas_thread():
            own, bands = _plan_parts(scene, wanted, options, network, workers)
        if report:
            report_findings(own[0].scene, own[0].plan.statistics, options, network.info)
        parts += own
        held += [first + band for band in bands]
        first += scene.shape[0]
    if report:
        report_peaks([part.plan.statistics.peak for part in parts if part.plan.statistics.peak])
    held += range(first, first + (composite.unchanged.shape[0] if composite.unchanged else 0))
    order = [held.index(band) for band in composite.order]
    return TileJob(parts, order, Layout.choose(composite, network, options), composite.unchanged)
