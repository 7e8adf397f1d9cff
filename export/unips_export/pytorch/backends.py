"""The torch back end on a GPU, and on the CPU in Triton's interpreter. The first has never run on a GPU.

The graphs are written again from the bundle's weights, with the kernels in them, as TensorRT's are. Nothing is built.
"""

import threading
from collections.abc import Callable, Mapping
from functools import cache
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from unips.arrays import Array
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice, Graph
from unips.inference.backends.device import Device, DeviceTensor
from unips.inference.bundle import Bundle, Port, dim_sizes
from unips_export.onnx.catalogue import graph_in
from unips_export.pytorch.graph import TorchGraph
from unips_model.checkpoint import load_checkpoint

_INTERPRETER_LOCK = threading.Lock()  # Triton's interpreter keeps its grid in one global.


def graph_loader(bundle: Bundle, precision: str, device: str) -> Callable[[str], TorchGraph]:
    """A function that gives each of the bundle's graphs, and makes it only once."""
    model = load_checkpoint(bundle.folder).model
    return cache(lambda name: TorchGraph(graph_in(precision, name, model, bundle.info, "torch"), device))


class OnCpu:
    specialises = False

    def __init__(self, bundle: Bundle, precision: str) -> None:
        self.bundle, self._graph = bundle, graph_loader(bundle, precision, "cpu")

    def load(self, graph: str, streams: int) -> Graph:
        run, ports = self._graph(graph), self.bundle.ports(graph)[0]

        def call(feeds: Mapping[str, Tensor | Array]) -> dict[str, Tensor]:
            tensors = {name: x if isinstance(x := feeds[name], Tensor) else torch.tensor(x) for name in run.inputs}
            # The kernels check no bounds, so every shape is checked here.
            self.bundle.info.check_sides(dim_sizes(ports, [tuple(tensors[port.name].shape) for port in ports]))
            with _INTERPRETER_LOCK, np.errstate(all="ignore"):
                return run(tensors)

        return call

    def fetch(self, tensor: Tensor) -> Array:
        return tensor.numpy()


def _as_tensor(memory: DeviceTensor, dtype: str) -> Tensor:
    """PyTorch's view of a buffer that `Device` owns."""
    interface = {"shape": memory.shape, "typestr": np.dtype(dtype).str, "data": (memory.address, False), "version": 2}
    return torch.as_tensor(SimpleNamespace(__cuda_array_interface__=interface), device="cuda")


class _Executor:
    """One graph on one stream. From the second run of a shape on, it replays a CUDA graph.

    The ports in `channels_last` only pass from one of our graphs to another, so their buffers can keep that layout.
    """

    def __init__(self, graph: TorchGraph, ports: list[Port], channels_last: set[str], stream: cuda.Stream) -> None:
        self.graph, self.ports, self.channels_last = graph, ports, channels_last
        self.stream = torch.cuda.ExternalStream(int(stream.handle))

    def _view(self, port: Port, memory: DeviceTensor) -> Tensor:
        tensor = _as_tensor(memory, port.numpy_type)
        if port.name not in self.channels_last:
            return tensor
        batch, channels, height, width = tensor.shape
        return tensor.view(batch, height, width, channels).permute(0, 3, 1, 2)

    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        views = {port.name: self._view(port, tensors[port.name]) for port in self.ports}
        captured: torch.cuda.CUDAGraph | None = None
        is_warm = False

        def enqueue() -> None:
            for name, result in self.graph(views).items():
                views[name].copy_(result)

        def capture() -> torch.cuda.CUDAGraph:
            """PyTorch must do this itself, since it owns the memory of the tensors in between."""
            recording = torch.cuda.CUDAGraph()
            recording.capture_begin(capture_error_mode="relaxed")
            try:
                enqueue()
            finally:
                recording.capture_end()
            return recording

        def run() -> None:
            nonlocal captured, is_warm
            with torch.cuda.stream(self.stream):
                if captured is None:
                    with cuda.CAPTURE_LOCK:
                        if not is_warm:  # The first run compiles and loads kernels, which cannot be captured.
                            enqueue()
                            is_warm = True
                            return
                        captured = capture()
                captured.replay()

        return run


def on_gpu(bundle: Bundle, choice: Choice) -> Device:
    graph_named = graph_loader(bundle, choice.precision, "cuda")
    context = {port.name for port in bundle.ports("condition")[1]} if choice.channels_last else set()

    def make_executor(name: str, stream: cuda.Stream) -> _Executor:
        with cuda.CAPTURE_LOCK:
            graph = graph_named(name)
            torch.cuda.current_stream().synchronize()  # Our own streams do not wait for the constants to arrive.
        return _Executor(graph, [port for side in bundle.ports(name) for port in side], context, stream)

    return Device(bundle, make_executor)
