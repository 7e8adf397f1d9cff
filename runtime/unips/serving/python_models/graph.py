"""The models that run one of a bundle's graphs, or bring its output to the host."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.inference.backends import Choice
from unips.inference.bundle import dim_sizes
from unips.inference.choosing import choose
from unips.serving.python_models.stub import Model, respond, tensor


def backend_choice(model: Model) -> Choice:
    """The back end, precision and threads that a model's config asks for."""
    backend, precision = (model.settings.get(name, "auto") for name in ("backend", "precision"))
    return choose(model.bundle, backend, precision, int(model.settings.get("threads", 0)) or None)


class Fetch(Model):
    """Returns its input, which Triton has copied from the GPU to the host."""

    def execute(self, requests: list[Any]) -> list[Any]:
        return [respond({"ON_HOST": tensor(request, "ON_DEVICE")}) for request in requests]


class GraphModel(Model):
    """One of the bundle's graphs on one of our back ends, for a Triton that has only its Python backend."""

    def load(self) -> None:
        graph = self.role
        # Triton's tensors are row-major, so a channels-last graph would have them rearranged twice.
        self.backend = replace(backend_choice(self), channels_last=False).open(self.bundle)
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
