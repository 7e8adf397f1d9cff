"""The Python models. Each `model.py` in `triton_repo/` only names one of these."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.plan import make_plan
from unips.fusion.survey import survey_scene
from unips.imagery.from_arrays import scene_from_arrays
from unips.imagery.scene import Scene
from unips.inference.backends import Choice, choose
from unips.inference.bundle import dim_sizes
from unips.inference.sampler import Sampler, trim_mapping
from unips.jobs.job import planned_job
from unips.options import MAX_STEPS, Options, check_number
from unips.serving import wire
from unips.serving.repository import model_name
from unips.serving.requests import check_shapes, parse_parameters
from unips.serving.stub import Bls, Model, refuse, respond, tensor


def _scenes(request: Any) -> Iterator[tuple[Scene, Options]]:
    options, pan, ms = parse_parameters(request.parameters()), tensor(request, "PAN"), tensor(request, "MS")
    check_shapes(pan.shape, ms.shape)
    return ((scene_from_arrays(*images, options), options) for images in zip(pan, ms, strict=True))


def _choice(model: Model) -> Choice:
    backend, precision = (model.settings.get(name, "auto") for name in ("backend", "precision"))
    return choose(model.bundle, backend, precision, int(model.settings.get("threads", 0)) or None)


class Prepare(Model):
    """Checks a request, and takes each image's statistics, shift and mosaic."""

    def answer(self, request: Any) -> Mapping[str, Any]:
        surveys = [survey_scene(scene, options) for scene, options in _scenes(request)]
        return {
            "SURVEY": np.array([[wire.pack_survey(survey)] for survey in surveys], object),
            "MOSAIC": np.stack([survey.mosaics[0] for survey in surveys]),
        }


class Bridge(Model):
    """Walks the bridge over each image's tiles, calling the graphs by BLS."""

    def load(self) -> None:
        # A GPU back end of ours runs right here, since it can keep the state and replay a step only in one process.
        own = "backend" in self.settings
        backend = _choice(self).open(self.bundle) if own else Bls(self.bundle, self.settings.get("device") == "gpu")
        self.network = Sampler(self.bundle.info, backend)

    def answer(self, request: Any) -> Mapping[str, Any]:
        network, results = self.network, []
        for index, (scene, options) in enumerate(_scenes(request)):
            survey = wire.unpack_survey(tensor(request, "SURVEY")[index, 0])
            mapping, inverse = (tensor(request, name)[index : index + 1] for name in ("MAPPING", "INVERSE"))
            # The ensemble has mapped the first group of bands. Only an image of more than 16 has others.
            first = trim_mapping(mapping, inverse, survey.groups[0].bands.stop)
            job = planned_job(scene, make_plan(survey, options, network, first), network)
            fused = job.assemble(lambda job, tiles: (job.fuse(tile, network) for tile in tiles))
            results.append(job.filled(fused, options.fill_value()))
        return {self.output_names[0]: np.stack(results)}


class Finish(Model):
    """The last stage of a repository that the first release wrote. The bridge now does its work."""

    def answer(self, request: Any) -> Mapping[str, Any]:
        return {"FUSED": tensor(request, "ROUGH")}


class Tiles(Bridge):
    """The network for `unips sharpen --server`, whose client keeps the scene and sends a tile at a time."""

    def answer(self, request: Any) -> Mapping[str, Any]:
        facts, arrays = wire.unpack(tensor(request, "REQUEST").tobytes())
        info = self.bundle.info
        if facts.get("call") == "info":
            reply = wire.pack(asdict(info))
        elif facts.get("digest") != info.digest:
            raise InputError("the server's model is no longer the one that this scene was begun with")
        elif facts.get("call") == "mapping":
            reply = wire.pack(
                {}, dict(zip(("mapping", "inverse"), self.network.mapping(arrays["mosaic"]), strict=True))
            )
        else:
            check_number("steps", facts.get("steps"), 1, MAX_STEPS, whole=True)
            reply = wire.pack(
                {}, dict(zip(("change", "norms"), self.network.walk(wire.unpack_walk(facts, arrays)), strict=True))
            )
        return {"REPLY": np.frombuffer(reply, np.uint8)}


class Fetch(Model):
    """Gives its input back, on the host. `Bls.fetch` says why."""

    def answer(self, request: Any) -> Mapping[str, Any]:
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
        alike = defaultdict(list)
        for index, arrays in enumerate(feeds):
            alike[tuple(array.shape[1:] for array in arrays)].append(index)
        responses: dict[int, Any] = {}
        for indices in alike.values():
            responses.update(zip(indices, self._run([feeds[index] for index in indices]), strict=True))
        return [responses[index] for index in range(len(requests))]

    def _run(self, batch: list[list[Array]]) -> list[Any]:
        try:
            for arrays in batch:  # anyone can call a graph's model
                self.bundle.info.check_sides(dim_sizes(self.ports, [array.shape for array in arrays]))
            joined = batch[0] if len(batch) == 1 else [np.concatenate(arrays) for arrays in zip(*batch, strict=True)]
            outputs = self.graph(dict(zip(self.inputs, joined, strict=True)))
        except Exception as error:  # find the request at fault, so that it alone fails
            return [refuse(error)] if len(batch) == 1 else [self._run([arrays])[0] for arrays in batch]
        cuts = np.cumsum([len(arrays[0]) for arrays in batch])[:-1]
        # Copied, for Triton reads a response only after the engine may have reused its buffers.
        parts = [np.split(self.backend.fetch(outputs[name]).copy(), cuts) for name in self.outputs]
        return [respond(dict(zip(self.outputs, arrays, strict=True))) for arrays in zip(*parts, strict=True)]
