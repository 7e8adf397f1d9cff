"""OpenVINO on the CPU, in fp32 or bf16."""

import threading
from collections.abc import Mapping
from functools import cache
from typing import Any

from unips.backends.base import Graph, Tensor
from unips.backends.offline import import_openvino
from unips.bundle import Bundle
from unips.resample import Array


@cache
def _core() -> Any:
    return import_openvino().Core()


def has_bf16() -> bool:
    """Whether the CPU has bf16 instructions. OpenVINO would otherwise emulate them, slowly, or ignore the request."""
    return "BF16" in _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")


class OpenVino:
    def __init__(self, bundle: Bundle, precision: str, threads: int) -> None:
        self.bundle, self.precision, self.threads = bundle, precision, threads

    def load(self, graph: str, lanes: int) -> Graph:
        # Rounding that flips one of MiT's experts would change the whole result.
        half = self.precision == "bf16" and graph not in ("mit", "decode")
        settings = {
            "INFERENCE_PRECISION_HINT": "bf16" if half else "f32",
            "INFERENCE_NUM_THREADS": self.threads,
            "NUM_STREAMS": lanes,
            "ENABLE_CPU_PINNING": False,
        }
        model = _core().read_model(self.bundle.file(f"{graph}.onnx").read_bytes())
        return _Runner(_core().compile_model(model, "CPU", settings))

    def fetch(self, tensor: Tensor) -> Array:
        return tensor


class _Runner:
    """Each thread alternates between two requests, so that one's output can be the other's input with no copy."""

    def __init__(self, compiled: Any) -> None:
        self.compiled = compiled
        self.inputs = [port.any_name for port in compiled.inputs]
        self.outputs = [port.names for port in compiled.outputs]  # each has its op's name too
        self.local = threading.local()

    def __call__(self, feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if not hasattr(self.local, "requests"):
            self.local.requests = [self.compiled.create_infer_request() for _ in range(2)]
        self.local.requests.reverse()
        inputs = {name: feeds[name] for name in self.inputs}
        results = self.local.requests[0].infer(inputs, share_inputs=True, share_outputs=True)
        return {name: array for names, array in zip(self.outputs, results.values(), strict=True) for name in names}
