"""OpenVINO on the CPU, in fp32 or bf16."""

import os
import platform
import threading
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.errors import BackendError
from unips.host.machine import cpu_identity
from unips.inference.backends.base import NO_BF16, Choice, Graph, Tensor, is_usual
from unips.inference.backends.offline import import_openvino
from unips.inference.bundle import Bundle, Port
from unips.storage.cache import cached

KEPT_SHAPES = 4
# A dynamic graph keeps the kernels that it makes for each new shape: by default, 5,000 of each kind on x86-64.
# This many still hold the few shapes of one scene. On other CPUs OpenVINO turns that cache off, and it must stay so.
KERNEL_CACHE = {"CPU_RUNTIME_CACHE_CAPACITY": "256"} if platform.machine() in ("x86_64", "AMD64") else {}
FORKED = (
    "the openvino back end cannot run in a child that was forked after unips had run: use the native back end, or"
    ' start the child with the "spawn" or "forkserver" method'
)

_threads_owner: int | None = None  # the id of the process in which OpenVINO started its threads


@cache
def _core() -> Any:
    return import_openvino().Core()


def _is_forked() -> bool:
    return _threads_owner not in (None, os.getpid())


def _thread_settings(threads: int, streams: int) -> dict[str, int]:
    """The settings for a model that is about to be compiled, which starts OpenVINO's threads.

    They do not survive a fork, and a child would wait for them for ever. The native back end needs a large MiT
    even there, so a child compiles with no stream, which does all the work in the calling thread.
    """
    global _threads_owner
    if _is_forked():
        return {"INFERENCE_NUM_THREADS": 1, "NUM_STREAMS": 0}
    _threads_owner = os.getpid()
    return {"INFERENCE_NUM_THREADS": threads, "NUM_STREAMS": streams}


def has_bf16() -> bool:
    """Whether the CPU has bf16 instructions. OpenVINO would otherwise emulate them, slowly, or ignore the request."""
    return "BF16" in _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


def computes_bf16() -> bool:
    """Whether a request for bf16 is honoured here, by instructions or by the emulation that AVX-512 allows."""
    ov = import_openvino()
    image = ov.opset13.parameter([1], np.float32)
    compiled = _core().compile_model(
        ov.Model([ov.opset13.relu(image)], [image]),
        "CPU",
        {"INFERENCE_PRECISION_HINT": "bf16", **_thread_settings(1, 1)},
    )
    return compiled.get_property("INFERENCE_PRECISION_HINT") == ov.Type.bf16


class OpenVino:
    specialises = True

    def __init__(self, bundle: Bundle, precision: str, threads: int, channels_last: bool) -> None:
        self.bundle, self.precision, self.threads, self.channels_last = bundle, precision, threads, channels_last

    def load(self, graph: str, streams: int) -> Graph:
        half = self.precision == "bf16" and self.bundle.info.allows_half(graph)
        common = {"INFERENCE_PRECISION_HINT": "bf16" if half else "f32", "ENABLE_CPU_PINNING": False, **KERNEL_CACHE}
        path, ports, lock = self.bundle.file(f"{graph}.onnx"), self.bundle.ports(graph), threading.Lock()
        inputs = [port.name for port in ports[0]]
        # The input whose height and width tell a tile's shape, and how much smaller than the tile it is.
        probe = next((name for name in ("state", "pan") if name in inputs), None)
        downscale = self.bundle.info.state_shrink if graph in ("step", "decode") else 1

        @lru_cache(maxsize=KEPT_SHAPES)
        def runner(shapes: tuple[tuple[int, ...], ...] | None) -> _Runner:
            settings = common | _thread_settings(self.threads, streams)
            images = {
                port.name for side in ports for port in side if shapes and self.channels_last and _is_feature_map(port)
            }

            def compiled() -> bytes:
                model = _core().read_model(path.read_bytes())
                if shapes:
                    model.reshape({name: list(shape) for name, shape in zip(inputs, shapes, strict=True)})
                    _put_channels_last(model, images)
                return _core().compile_model(model, "CPU", settings).export_model().getvalue()

            facts = self.bundle.manifest["files"][path.name], import_openvino().__version__, cpu_identity()
            blob = cached("openvino", (facts, settings, shapes, sorted(images)), compiled)
            return _Runner(_core().import_model(blob, "CPU", settings), inputs, images)

        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            if streams > 1 and _is_forked():  # A single stream runs in the calling thread.
                raise BackendError(FORKED)
            fixed = probe is not None and is_usual(*(downscale * side for side in feeds[probe].shape[2:]))
            with lock:
                chosen = runner(tuple(feeds[name].shape for name in inputs) if fixed else None)
            return chosen(feeds)

        return run

    def fetch(self, tensor: Tensor) -> Array:
        return tensor


def _is_feature_map(port: Port) -> bool:
    """Whether a port is an image with enough channels to gain from a channels-last layout."""
    return len(port.dims) == 4 and isinstance(port.dims[1], int) and port.dims[1] >= 16


def _put_channels_last(model: Any, names: set[str]) -> None:
    """Lay out these images as the model's convolutions do, so that no step rearranges them."""
    ov = import_openvino()
    editor = ov.preprocess.PrePostProcessor(model)
    for ports, select in ((model.inputs, editor.input), (model.outputs, editor.output)):
        for index, port in enumerate(ports):
            if port.names & names:
                select(index).tensor().set_layout(ov.Layout("NHWC"))
                select(index).model().set_layout(ov.Layout("NCHW"))
    editor.build()


class _Runner:
    """Runs a compiled model. The `images` go in and out as [N,C,H,W] views of channels-last memory.

    For a step, each thread alternates between two requests, so that one's output is the other's input with no copy.
    """

    def __init__(self, compiled: Any, inputs: list[str], images: set[str]) -> None:
        self.compiled, self.inputs, self.images = compiled, inputs, images
        self.outputs = [port.names for port in compiled.outputs]  # each has its op's name too
        self.local = threading.local()

    def __call__(self, feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if not hasattr(self.local, "requests"):
            count = 2 if any("next_state" in names for names in self.outputs) else 1
            self.local.requests = [self.compiled.create_infer_request() for _ in range(count)]
        self.local.requests.reverse()
        inputs = {
            name: np.ascontiguousarray(np.moveaxis(feeds[name], 1, 3) if name in self.images else feeds[name])
            for name in self.inputs
        }
        results = self.local.requests[0].infer(inputs, share_inputs=True, share_outputs=True)
        return {
            name: np.moveaxis(array, 3, 1) if name in self.images else array
            for names, array in zip(self.outputs, results.values(), strict=True)
            for name in names
        }


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if _is_forked():
        return FORKED
    import_openvino()  # The caller reports an ImportError.
    return NO_BF16 if precision == "bf16" and not has_bf16() else None


def open_backend(bundle: Bundle, choice: Choice) -> OpenVino:
    return OpenVino(bundle, choice.precision, choice.threads, choice.channels_last)
