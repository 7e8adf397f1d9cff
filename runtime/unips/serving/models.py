"""The Python models. Each `model.py` in `triton_repo/` only names one of these."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.plan import make_plan
from unips.fusion.statistics.first_pass import SceneStatistics, gather_statistics
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.scene import Scene
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.backends import Choice
from unips.inference.bundle import ModelInfo, dim_sizes
from unips.inference.choosing import choose
from unips.inference.sampler import Sampler, SamplerInputs, trim_mapping
from unips.jobs.encoding import Encoding
from unips.jobs.job import Job, planned_job, threaded
from unips.limits import GROUP_BANDS, MAX_STEPS, check_number
from unips.options import Options
from unips.serving import wire
from unips.serving.admission import Admission
from unips.serving.bls import Bls
from unips.serving.repository import model_name
from unips.serving.requests import check_shapes, parse_parameters, uint16_nodata
from unips.serving.scheduler import CancelledError
from unips.serving.stub import Model, Outputs, QueuedModel, Work, respond, tensor
from unips.workers import Workers

GUIDED_COST = 3  # A guided step takes about as long as this many plain ones.
GPU_WORKERS = 3
GPU_REQUESTS = 3  # This many may hold buffers on a GPU: the one that runs, and those that it has paused.
UINT16 = "_UINT16"  # ends the names of the tensors that `unips_uint16` passes in place of the FP32 ones


@dataclass(frozen=True)
class _Images:
    """A request to one of the ensembles, once it is checked."""

    options: Options
    pans: Array
    mss: Array

    @classmethod
    def of(cls, request: Any) -> Self:
        suffix = "" if tensor(request, "PAN") is not None else UINT16
        pans, mss = tensor(request, f"PAN{suffix}"), tensor(request, f"MS{suffix}")
        if pans is None or mss is None:
            raise InputError("this is an inner model, which needs a PAN and an MS of one type: call the model unips")
        options = parse_parameters(request.parameters())
        check_shapes(pans.shape, mss.shape, pans.itemsize)
        if suffix:
            uint16_nodata(options)
        return cls(options, pans, mss)

    @property
    def answer_shape(self) -> tuple[int, ...]:
        return *self.mss.shape[:2], *self.pans.shape[2:]

    @property
    def size(self) -> int:
        """The bytes of the inputs and of the answer, which is FP32 until it is sent."""
        return self.pans.nbytes + self.mss.nbytes + 4 * math.prod(self.answer_shape)

    def scene(self, index: int) -> Scene:
        return scene_from_arrays(self.pans[index], self.mss[index], self.options)

    def encode(self, job: Job, fused: Array) -> Any:
        """A result in the inputs' type, with its missing pixels marked as theirs are."""
        if self.pans.dtype != np.uint16:
            return job.filled(fused, self.options.fill_value())
        nodata = job.met_fill if self.options.nodata is None else uint16_nodata(self.options)
        return Encoding(np.dtype(np.uint16), nodata)(fused)


def _choice(model: Model) -> Choice:
    """The back end, precision and threads that a model's config asks for."""
    backend, precision = (model.settings.get(name, "auto") for name in ("backend", "precision"))
    return choose(model.bundle, backend, precision, int(model.settings.get("threads", 0)) or None)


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


class Prepare(QueuedModel):
    """Checks and admits a request, and takes each image's statistics, alignment and mosaic."""

    is_last = False

    def plan(self, request: Any) -> Work:
        images = _Images.of(request)
        admission = Admission(images.size)
        return Work(admission, partial(self._measure, images, admission))

    def _measure(self, images: _Images, admission: Admission) -> Outputs:
        all_statistics = []
        with self.scheduler.turn(images.pans.size + images.mss.size, admission.began) as before_step:
            for index in range(len(images.pans)):
                before_step()
                all_statistics.append(gather_statistics(images.scene(index), images.options, info=self.bundle.info))
        messages = [[wire.pack_statistics(statistics, asdict(admission))] for statistics in all_statistics]
        return {
            "SURVEY": np.array(messages, object),
            "MOSAIC": np.stack([statistics.mosaics[0] for statistics in all_statistics]),
        }


class _SamplerModel(QueuedModel):
    """A model that runs the sampler: on a back end in this process, or else by BLS calls."""

    def load(self) -> None:
        if "backend" in self.settings:
            choice = _choice(self)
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
        images = _Images.of(request)
        all_statistics, records = zip(*map(wire.unpack_statistics, tensor(request, "SURVEY")[:, 0]), strict=True)
        admission = Admission(**records[0])
        return Work(admission, partial(self._fuse, request, images, all_statistics, admission), images.pans.size)

    def _fuse(
        self, request: Any, images: _Images, all_statistics: Sequence[SceneStatistics], admission: Admission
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


class Finish(Model):
    """The last stage of a repository that the first release wrote. The bridge now does its work."""

    def execute(self, requests: list[Any]) -> list[Any]:
        return [respond({"FUSED": tensor(request, "ROUGH")}) for request in requests]


class Fetch(Model):
    """Returns its input, which Triton has copied from the GPU to the host."""

    def execute(self, requests: list[Any]) -> list[Any]:
        return [respond({"ON_HOST": tensor(request, "ON_DEVICE")}) for request in requests]


class Network(Model):
    """One of the bundle's graphs on one of our back ends, for a Triton that has only its Python backend."""

    def load(self) -> None:
        graph = self.name.removeprefix(model_name(""))
        # Triton's tensors are row-major, so a channels-last graph would have them rearranged twice.
        self.backend = replace(_choice(self), channels_last=False).open(self.bundle)
        self.graph = self.backend.load(graph, 1)
        self.ports, outputs = self.bundle.ports(graph)
        self.inputs, self.outputs = ([port.name for port in ports] for ports in (self.ports, outputs))

    def execute(self, requests: list[Any]) -> list[Any]:
        feeds = [[tensor(request, name) for name in self.inputs] for request in requests]
        by_shape = defaultdict(list)
        for index, arrays in enumerate(feeds):
            by_shape[tuple(array.shape[1:] for array in arrays)].append(index)
        responses: dict[int, Any] = {}
        for indices in by_shape.values():
            responses.update(zip(indices, self._run([feeds[index] for index in indices]), strict=True))
        return [responses[index] for index in range(len(requests))]

    def _run(self, batch: list[list[Array]]) -> list[Any]:
        """Run requests of one shape as a batch, and give each its response."""
        try:
            for arrays in batch:  # Any client can call this model directly.
                self.bundle.info.check_sides(dim_sizes(self.ports, [array.shape for array in arrays]))
            joined = batch[0] if len(batch) == 1 else [np.concatenate(arrays) for arrays in zip(*batch, strict=True)]
            outputs = self.graph(dict(zip(self.inputs, joined, strict=True)))
        except Exception as error:  # find the request at fault, so that it alone fails
            return [self.refuse(error)[0]] if len(batch) == 1 else [self._run([arrays])[0] for arrays in batch]
        cuts = np.cumsum([len(arrays[0]) for arrays in batch])[:-1]
        # Copied, because Triton reads a response only after the engine may have reused its buffers.
        parts = [np.split(self.backend.fetch(outputs[name]).copy(), cuts) for name in self.outputs]
        return [respond(dict(zip(self.outputs, arrays, strict=True))) for arrays in zip(*parts, strict=True)]
