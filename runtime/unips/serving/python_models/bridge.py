"""`unips_bridge` and `unips_tiles`, which run the bridge. Its loop is `Sampler.sample`, in inference/sampler.py."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.plan import make_plan
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.bundle import ModelInfo
from unips.inference.no_network import NoNetwork
from unips.inference.sampler import Network, Sampler, SamplerInputs, trim_mapping
from unips.jobs.report.contents import array_report
from unips.jobs.tiles.job import Runner, planned_job, threaded
from unips.jobs.tiles.tiling import Tile
from unips.limits import GROUP_BANDS, MAX_STEPS, check_number
from unips.serving import wire
from unips.serving.admission import Admission
from unips.serving.memory import COPIES, tile_bytes
from unips.serving.python_models.bls import Bls
from unips.serving.python_models.graph import backend_choice
from unips.serving.python_models.images import UINT16, Images
from unips.serving.python_models.queued import QueuedModel, Work
from unips.serving.python_models.scheduler import CancelledError
from unips.serving.python_models.stub import Outputs, tensor
from unips.workers import Workers

GUIDED_COST = 3  # A guided step takes about as long as this many plain ones.
REPORT = "REPORT"
GPU_WORKERS = 3
GPU_REQUESTS = 3  # This many may hold buffers on a GPU: the one that runs, and those that it has paused.


def _cost(pixels: int, groups: int, steps: int, guided: bool) -> float:
    """An estimate of a request's work, for comparing it with others."""
    return pixels * groups * steps * (GUIDED_COST if guided else 1)


@dataclass(frozen=True)
class _ScheduledNetwork:
    """The network for one request, which waits for its turn before each step."""

    sampler: Sampler
    before_step: Callable[[], None]

    @property
    def specialises(self) -> bool:
        return self.sampler.specialises

    @property
    def info(self) -> ModelInfo:
        return self.sampler.info

    def mapping(self, mosaic: Array) -> tuple[Array, Array]:
        return self.sampler.mapping(mosaic)

    def with_streams(self, count: int) -> Self:
        return replace(self, sampler=self.sampler.with_streams(count))

    def sample(self, inputs: SamplerInputs) -> tuple[Array, Array]:
        return self.sampler.sample(inputs, before_step=self.before_step)


def _scheduled(network: Network, workers: Workers, before_tile: Callable[[], None]) -> Runner:
    """A runner that waits for its turn before each tile too, since `fast` has no steps."""

    def in_turn(tiles: Iterable[Tile]) -> Iterator[Tile]:
        for tile in tiles:
            before_tile()
            yield tile

    return lambda job, tiles: threaded(network, workers)(job, in_turn(tiles))


class _SamplerModel(QueuedModel):
    """A model that runs the sampler: on a back end in this process, or else by BLS calls."""

    def load(self) -> None:
        if "backend" in self.settings:
            choice = backend_choice(self)
            backend, on_gpu = choice.open(self.bundle), choice.backend in GPU_BACKENDS
            self.engine = f"{choice.backend} {choice.precision}"
        else:
            on_gpu = self.settings.get("device") == "gpu"
            backend, self.engine = Bls(self.bundle, on_gpu, self.stem), "triton"
        self.sampler = Sampler(self.bundle.info, backend)
        self.scheduler.most_begun = GPU_REQUESTS if on_gpu else None
        # Tiles in flight, so that a GPU works on one while the host prepares the next.
        self.tiles_in_flight = int(self.settings.get("lanes", GPU_WORKERS if on_gpu else 1))


class Bridge(_SamplerModel):
    """The ensembles' last model, which fuses each image tile by tile."""

    is_first = False

    def plan(self, request: Any) -> Work:
        images, warnings = Images.of(request, self.headers), list[str]()
        all_measured, records = zip(*map(wire.unpack_measured, tensor(request, "SURVEY")[:, 0]), strict=True)
        admission = Admission(**records[0])
        admission.spend_rest("mit")
        run = partial(self._fuse, request, images, all_measured, admission, warnings)
        return Work(admission, run, images.pans.size, warnings)

    def _mappings(self, request: Any, index: int, measured: wire.Measured) -> list[tuple[Array, Array]]:
        """MiT's results for all of an image's groups of bands. The ensemble has usually mapped the first."""
        groups = measured.statistics.groups
        if len(measured.mappings) == len(groups):
            return measured.mappings
        mapping, inverse = (tensor(request, name)[index, None] for name in ("MAPPING", "INVERSE"))
        return [trim_mapping(mapping, inverse, min(len(groups[0].bands), GROUP_BANDS)), *measured.mappings]

    def _fuse(
        self,
        request: Any,
        images: Images,
        all_measured: Sequence[wire.Measured],
        admission: Admission,
        all_warnings: list[str],
    ) -> Outputs:
        options, wants_report = images.options, images.parameters.report
        if wants_report and REPORT not in self.output_names:
            raise InputError("the server's repository is too old to give a report: write it again")
        steps = 1 if options.fast else options.steps or self.bundle.info.steps
        cost = _cost(images.pans.size, len(all_measured[0].statistics.groups), steps, bool(options.guidance))
        results, reports = [], []
        # Each request has its own threads, because a request that waits for its turn would block a shared pool.
        with self.turn(cost, admission) as before_step, Workers(self.tiles_in_flight) as workers:
            network: Network = NoNetwork() if options.fast else _ScheduledNetwork(self.sampler, before_step)
            for index, measured in enumerate(all_measured):
                with images.working_on(index) as warnings:
                    warnings += measured.warnings
                    known = [] if options.fast else self._mappings(request, index, measured)
                    plan = make_plan(measured.statistics, options, network, known=known)
                    job = planned_job(images.scene(index), plan, network)
                    results.append(images.encode(job, job.assemble(_scheduled(network, workers, before_step))))
                all_warnings += [images.named(index, warning) for warning in warnings]
                if wants_report:
                    reports.append([json.dumps(array_report(job, options, network.info, self.engine, warnings))])
        name = self.output_names[0] + (UINT16 if images.pans.dtype == np.uint16 else "")
        outputs = {name: results[0][None] if len(results) == 1 else np.stack(results)}
        return outputs | ({REPORT: np.array(reports, object)} if wants_report else {})


class Tiles(_SamplerModel):
    """The network for `unips sharpen --server`, whose client keeps the scene and sends a tile at a time."""

    def plan(self, request: Any) -> Work:
        message, info = tensor(request, "REQUEST"), self.bundle.info
        header, arrays = wire.unpack(message.tobytes())
        admission = Admission.to(self.stem, COPIES * message.nbytes)
        if header.get("call") == "info":
            return Work(admission, lambda: _reply(wire.pack_info(info, header, self.name)))
        if header.get("digest") != info.digest:
            raise InputError("the server's model is no longer the one that this scene was begun with")
        if header.get("call") == "mapping":
            return Work(admission, partial(self._map, arrays["mosaic"]))
        check_number("steps", header.get("steps"), 1, MAX_STEPS, whole=True)
        inputs = wire.unpack_sampler_inputs(header, arrays)
        pixels = inputs.ms[:, 0].size
        admission = replace(admission, size=admission.size + tile_bytes(pixels, 0, bool(inputs.guidance), info))
        return Work(admission, partial(self._sample, inputs, admission, request.get_response_sender()), pixels)

    def _map(self, mosaic: Array) -> Outputs:
        mapping, inverse = self.sampler.mapping(mosaic)
        return _reply(wire.pack({}, {"mapping": mapping, "inverse": inverse}))

    def _sample(self, inputs: SamplerInputs, admission: Admission, sender: Any) -> Outputs:
        cost = _cost(inputs.ms[:, 0].size, 1, inputs.steps, bool(inputs.guidance))
        with self.turn(cost, admission) as wait_for_turn:

            def before_step() -> None:
                wait_for_turn()
                if sender.is_cancelled():  # Triton tells only a model that is called directly, and only by gRPC.
                    raise CancelledError("the client has cancelled the request")

            change, norms = self.sampler.sample(inputs, before_step=before_step)
        return _reply(wire.pack({}, {"change": change, "norms": norms}))


def _reply(message: bytes) -> Outputs:
    return {"REPLY": np.frombuffer(message, np.uint8)}
