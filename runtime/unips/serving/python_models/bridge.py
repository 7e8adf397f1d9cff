"""`unips_bridge` and `unips_tiles`, which run the bridge. Its loop is `Sampler.sample`, in inference/sampler.py."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.plan import make_plan
from unips.fusion.statistics.first_pass import SceneStatistics
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.bundle import ModelInfo
from unips.inference.sampler import Sampler, SamplerInputs, trim_mapping
from unips.jobs.tiles.job import planned_job, threaded
from unips.limits import GROUP_BANDS, MAX_STEPS, check_number
from unips.serving import wire
from unips.serving.admission import Admission
from unips.serving.python_models.bls import Bls
from unips.serving.python_models.graph import backend_choice
from unips.serving.python_models.images import UINT16, Images
from unips.serving.python_models.scheduler import CancelledError
from unips.serving.python_models.stub import Outputs, QueuedModel, Work, tensor
from unips.workers import Workers

GUIDED_COST = 3  # A guided step takes about as long as this many plain ones.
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


class _SamplerModel(QueuedModel):
    """A model that runs the sampler: on a back end in this process, or else by BLS calls."""

    def load(self) -> None:
        if "backend" in self.settings:
            choice = backend_choice(self)
            backend, on_gpu = choice.open(self.bundle), choice.backend in GPU_BACKENDS
        else:
            on_gpu = self.settings.get("device") == "gpu"
            backend = Bls(self.bundle, on_gpu)
        self.sampler = Sampler(self.bundle.info, backend)
        self.scheduler.most_begun = GPU_REQUESTS if on_gpu else None
        # Tiles in flight, so that a GPU works on one while the host prepares the next.
        self.tiles_in_flight = int(self.settings.get("lanes", GPU_WORKERS if on_gpu else 1))


class Bridge(_SamplerModel):
    """The ensembles' last model, which fuses each image tile by tile."""

    is_first = False

    def plan(self, request: Any) -> Work:
        images = Images.of(request)
        all_statistics, records = zip(*map(wire.unpack_statistics, tensor(request, "SURVEY")[:, 0]), strict=True)
        admission = Admission(**records[0])
        return Work(admission, partial(self._fuse, request, images, all_statistics, admission), images.pans.size)

    def _fuse(
        self, request: Any, images: Images, all_statistics: Sequence[SceneStatistics], admission: Admission
    ) -> Outputs:
        options, mappings, inverses = images.options, tensor(request, "MAPPING"), tensor(request, "INVERSE")
        steps = options.steps or self.bundle.info.steps
        cost, results = _cost(images.pans.size, len(all_statistics[0].groups), steps, bool(options.guidance)), []
        # Each request has its own threads, because a request that waits for its turn would block a shared pool.
        with self.scheduler.turn(cost, admission.began) as before_step, Workers(self.tiles_in_flight) as workers:
            network = _ScheduledNetwork(self.sampler, before_step)
            for index, statistics in enumerate(all_statistics):
                # The ensemble has mapped the first group of bands. Most images have no other.
                count = min(len(statistics.groups[0].bands), GROUP_BANDS)
                first = trim_mapping(mappings[index, None], inverses[index, None], count)
                job = planned_job(images.scene(index), make_plan(statistics, options, network, first=first), network)
                results.append(images.encode(job, job.assemble(threaded(network, workers))))
        name = self.output_names[0] + (UINT16 if images.pans.dtype == np.uint16 else "")
        return {name: results[0][None] if len(results) == 1 else np.stack(results)}


class Tiles(_SamplerModel):
    """The network for `unips sharpen --server`, whose client keeps the scene and sends a tile at a time."""

    def plan(self, request: Any) -> Work:
        message, info = tensor(request, "REQUEST"), self.bundle.info
        header, arrays = wire.unpack(message.tobytes())
        admission = Admission(2 * message.nbytes)  # A reply is never larger than its request.
        if header.get("call") == "info":
            return Work(admission, lambda: _reply(wire.pack_info(info, header)))
        if header.get("digest") != info.digest:
            raise InputError("the server's model is no longer the one that this scene was begun with")
        if header.get("call") == "mapping":
            return Work(admission, partial(self._map, arrays["mosaic"]))
        check_number("steps", header.get("steps"), 1, MAX_STEPS, whole=True)
        inputs = wire.unpack_sampler_inputs(header, arrays)
        return Work(
            admission, partial(self._sample, inputs, admission, request.get_response_sender()), inputs.ms[:, 0].size
        )

    def _map(self, mosaic: Array) -> Outputs:
        mapping, inverse = self.sampler.mapping(mosaic)
        return _reply(wire.pack({}, {"mapping": mapping, "inverse": inverse}))

    def _sample(self, inputs: SamplerInputs, admission: Admission, sender: Any) -> Outputs:
        cost = _cost(inputs.ms[:, 0].size, 1, inputs.steps, bool(inputs.guidance))
        with self.scheduler.turn(cost, admission.began) as wait_for_turn:

            def before_step() -> None:
                wait_for_turn()
                if sender.is_cancelled():  # Triton tells only a model that is called directly, and only by gRPC.
                    raise CancelledError("the client has cancelled the request")

            change, norms = self.sampler.sample(inputs, before_step=before_step)
        return _reply(wire.pack({}, {"change": change, "norms": norms}))


def _reply(message: bytes) -> Outputs:
    return {"REPLY": np.frombuffer(message, np.uint8)}
