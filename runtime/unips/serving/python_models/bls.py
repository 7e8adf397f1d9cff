"""Running the graphs as other models of the server. Only Triton's own processes can import this."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import triton_python_backend_utils as triton

from unips.arrays import Array
from unips.inference.backends.base import Graph, Tensor
from unips.inference.bundle import Bundle, dim_sizes
from unips.serving.names import DEFAULT, model_name


def _shape(value: Tensor) -> tuple[int, ...]:
    return tuple(value.shape() if isinstance(value, triton.Tensor) else value.shape)


class Bls:
    """A back end whose graphs are other models of this server, called by business logic scripting.

    With `on_gpu`, what one graph hands to the next stays on the GPU. That has never run on a GPU.
    """

    specialises = True

    def __init__(self, bundle: Bundle, on_gpu: bool, stem: str = DEFAULT) -> None:
        self.bundle, self.on_gpu, self.stem = bundle, on_gpu, stem

    def _named(self, name: str, value: Tensor) -> Any:
        """An array, or another model's output, as a Triton tensor with this name."""
        if not isinstance(value, triton.Tensor):
            return triton.Tensor(name, np.ascontiguousarray(value))
        if value.name() == name:
            return value  # already in shared memory, or on the GPU
        if value.is_cpu():
            return self._named(name, value.as_numpy())
        return triton.Tensor.from_dlpack(name, value.to_dlpack())

    def _call(self, model: str, inputs: Mapping[str, Tensor], outputs: list[str], on_gpu: bool) -> dict[str, Tensor]:
        """Run another model, and ask for its outputs on the GPU or on the host."""
        memory = triton.TRITONSERVER_MEMORY_GPU if on_gpu else triton.TRITONSERVER_MEMORY_CPU
        response = triton.InferenceRequest(
            model_name=model_name(model, self.stem),
            inputs=[self._named(name, value) for name, value in inputs.items()],
            requested_output_names=outputs,
            preferred_memory=triton.PreferredMemory(memory, 0),
        ).exec()
        if response.has_error():
            raise RuntimeError(f"{model_name(model, self.stem)}: {response.error().message()}")
        return {output.name(): output for output in response.output_tensors()}

    def load(self, graph: str, streams: int) -> Graph:
        inputs, outputs = self.bundle.ports(graph)
        keep_on_gpu = self.on_gpu and graph not in ("mit", "decode")

        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            wanted = {port.name: feeds[port.name] for port in inputs}
            # Triton's TensorRT backend reports shapes that disagree as it reports a lost GPU, which ends the server.
            dim_sizes(inputs, [_shape(value) for value in wanted.values()])
            return self._call(graph, wanted, [port.name for port in outputs], keep_on_gpu)

        return run

    def fetch(self, tensor: Tensor) -> Array:
        if not tensor.is_cpu():
            # Triton brings a Python model's inputs to the host, which spares the server a CUDA library.
            tensor = self._call("fetch", {"ON_DEVICE": tensor}, ["ON_HOST"], False)["ON_HOST"]
        return tensor.as_numpy()
