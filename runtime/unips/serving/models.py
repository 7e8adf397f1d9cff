"""The Python models. Each `model.py` in `triton_repo/` only names one of these."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.plan import make_plan
from unips.fusion.statistics.first_pass import band_groups, gather_statistics
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.backends import Choice
from unips.inference.bundle import ModelInfo, dim_sizes
from unips.inference.choosing import choose
from unips.inference.sampler import Sampler, SamplerInputs, trim_mapping
from unips.jobs.job import planned_job, threaded
from unips.limits import MAX_STEPS, check_number
from unips.options import Options
from unips.serving import wire
from unips.serving.repository import model_name
from unips.serving.requests import STEPS, check_shapes, parse_parameters
from unips.serving.scheduler import Ticket
from unips.serving.stub import Bls, Model, refuse, respond, tensor
from unips.workers import Workers

GUIDED_COST = 3  # A guided step takes about as long as this many plain ones.
GPU_WORKERS = 3


def _images(request: Any) -> tuple[Options, Array, Array]:
    """A request's options, PAN and MS, once they are checked."""
    options, pan, ms = parse_parameters(request.parameters()), tensor(request, "PAN"), tensor(request, "MS")
    check_shapes(pan.shape, ms.shape)
    return options, pan, ms


def _choice(model: Model) -> Choice:
    """The back end, precision and threads that a model's config asks for."""
    backend, precision = (model.settings.get(name, "auto") for name in ("backend", "precision"))
    return choose(model.bundle, backend, precision, int(model.settings.get("threads", 0)) or None)


def _cost(pixels: int, bands: int, steps: int, guided: bool) -> float:
    """An estimate of a request's work, for comparing it with others."""
    return pixels * len(band_groups(bands)) * steps * (GUIDED_COST if guided else 1)


@dataclass(frozen=True)
class _ScheduledNetwork:
    """The network for one request, which waits for its turn before each step."""

    sampler: Sampler
    ticket: Ticket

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
        return self.sampler.sample(inputs, before_step=self.ticket.wait)


class Prepare(Model):
    """Checks a request, and takes each image's statistics, alignment and mosaic."""

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        options, pans, mss = _images(request)
        all_statistics = []
        with self.scheduler.ticket(pans.size + mss.size, arrived) as ticket:
            for pan, ms in zip(pans, mss, strict=True):
                ticket.wait()
                all_statistics.append(gather_statistics(scene_from_arrays(pan, ms, options), options))
        return {
            "SURVEY": np.array([[wire.pack_statistics(statistics, arrived)] for statistics in all_statistics], object),
            "MOSAIC": np.stack([statistics.mosaics[0] for statistics in all_statistics]),
        }


class Bridge(Model):
    """Runs the sampler over each image's tiles: on a back end in this process, or else by BLS calls."""

    def load(self) -> None:
        if "backend" in self.settings:
            choice = _choice(self)
            backend, on_gpu = choice.open(self.bundle), choice.backend in GPU_BACKENDS
        else:
            on_gpu = self.settings.get("device") == "gpu"
            backend = Bls(self.bundle, on_gpu)
        self.sampler = Sampler(self.bundle.info, backend)
        # Tiles in flight, so that a GPU works on one while the host prepares the next.
        self.tiles_in_flight = int(self.settings.get("lanes", GPU_WORKERS if on_gpu else 1))

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        options, pans, mss = _images(request)
        all_statistics = [wire.unpack_statistics(message) for message in tensor(request, "SURVEY")[:, 0]]
        mappings, inverses, results = tensor(request, "MAPPING"), tensor(request, "INVERSE"), []
        cost = _cost(pans.size, mss.shape[1], options.steps or STEPS, bool(options.guidance))
        # Each request has its own threads, because a request that waits for its turn would block a shared pool.
        with (
            self.scheduler.ticket(cost, began=all_statistics[0][1]) as ticket,
            Workers(self.tiles_in_flight) as workers,
        ):
            network = _ScheduledNetwork(self.sampler, ticket)
            for index, (statistics, _) in enumerate(all_statistics):
                # The ensemble has mapped the first group of bands. Only an image of more than 16 has others.
                first = trim_mapping(mappings[index, None], inverses[index, None], statistics.groups[0].bands.stop)
                plan = make_plan(statistics, options, network, first)
                job = planned_job(scene_from_arrays(pans[index], mss[index], options), plan, network)
                results.append(job.filled(job.assemble(threaded(network, workers)), options.fill_value()))
        return {self.output_names[0]: results[0][None] if len(results) == 1 else np.stack(results)}


class Finish(Model):
    """The last stage of a repository that the first release wrote. The bridge now does its work."""

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        return {"FUSED": tensor(request, "ROUGH")}


class Tiles(Bridge):
    """The network for `unips sharpen --server`, whose client keeps the scene and sends a tile at a time."""

    def _sample(self, header: dict[str, Any], arrays: dict[str, Array], arrived: float) -> dict[str, Array]:
        check_number("steps", header.get("steps"), 1, MAX_STEPS, whole=True)
        inputs = wire.unpack_sampler_inputs(header, arrays)
        with self.scheduler.ticket(
            _cost(inputs.ms[:, 0].size, 1, inputs.steps, bool(inputs.guidance)), arrived
        ) as ticket:
            change, norms = _ScheduledNetwork(self.sampler, ticket).sample(inputs)
        return {"change": change, "norms": norms}

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        header, arrays = wire.unpack(tensor(request, "REQUEST").tobytes())
        info = self.bundle.info
        if header.get("call") == "info":
            reply = wire.pack(asdict(info))
        elif header.get("digest") != info.digest:
            raise InputError("the server's model is no longer the one that this scene was begun with")
        elif header.get("call") == "mapping":
            mapping, inverse = self.sampler.mapping(arrays["mosaic"])
            reply = wire.pack({}, {"mapping": mapping, "inverse": inverse})
        else:
            reply = wire.pack({}, self._sample(header, arrays, arrived))
        return {"REPLY": np.frombuffer(reply, np.uint8)}


class Fetch(Model):
    """Returns its input, which Triton has copied from the GPU to the host."""

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        return {"ON_HOST": tensor(request, "ON_DEVICE")}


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
            return [refuse(error)] if len(batch) == 1 else [self._run([arrays])[0] for arrays in batch]
        cuts = np.cumsum([len(arrays[0]) for arrays in batch])[:-1]
        # Copied, because Triton reads a response only after the engine may have reused its buffers.
        parts = [np.split(self.backend.fetch(outputs[name]).copy(), cuts) for name in self.outputs]
        return [respond(dict(zip(self.outputs, arrays, strict=True))) for arrays in zip(*parts, strict=True)]
