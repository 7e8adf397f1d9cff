"""Choosing a back end and a precision. One that was asked for and cannot be had is an error."""

import importlib.util
from dataclasses import dataclass
from functools import partial

from unips.errors import BackendError
from unips.inference.backends import cuda, native, onnxruntime_gpu, tensorrt
from unips.inference.backends.base import Backend
from unips.inference.backends.device import Device
from unips.inference.backends.onnxruntime import OnnxRuntime
from unips.inference.backends.openvino import OpenVino, has_bf16
from unips.inference.bundle import Bundle
from unips.inference.engines import EngineSet
from unips.inference.machine import usable_cores
from unips.options import BACKENDS, GPU_BACKENDS, MAX_THREADS, PRECISIONS, check_choice, check_number


@dataclass(frozen=True)
class Choice:
    backend: str
    precision: str
    threads: int
    channels_last: bool = True  # whether an engine may hand images from graph to graph in its own layout

    def open(self, bundle: Bundle) -> Backend:
        if self.backend in tensorrt.MODULES:
            return Device(bundle, tensorrt.LoadedEngines(bundle, self.backend, self.precision).executor)
        if self.backend in onnxruntime_gpu.PROVIDERS:
            return Device(bundle, partial(onnxruntime_gpu.Session, bundle, self.backend))
        if self.backend == "onnxruntime":
            return OnnxRuntime(bundle, self.threads)
        openvino = OpenVino(bundle, self.precision, self.threads, self.channels_last)
        return (
            native.Native(bundle, self.threads, self.channels_last, openvino) if self.backend == "native" else openvino
        )


def obstacle(backend: str, precision: str, bundle: Bundle | None = None) -> str | None:
    """Why this machine cannot run this pair, or None if it can. TensorRT also needs a `bundle` with engines."""
    if precision not in BACKENDS[backend]:
        return f"the {backend} back end runs {' or '.join(BACKENDS[backend])}, not {precision}"
    if backend in onnxruntime_gpu.PROVIDERS and (reason := onnxruntime_gpu.obstacle(backend, bundle)):
        return reason
    if backend in GPU_BACKENDS and (reason := cuda.obstacle()):
        return f"the {backend} back end cannot run: {reason}"
    if backend in tensorrt.MODULES:
        return tensorrt.mismatch(bundle, backend, precision) if bundle else f"the {backend} back end needs engines"
    if backend == "native":
        return native.obstacle(bundle)
    if backend == "onnxruntime" and not importlib.util.find_spec("onnxruntime"):
        return str(BackendError.missing_extra("the onnxruntime back end", "onnxruntime"))
    if precision == "bf16" and not has_bf16():
        return "this CPU has no bf16 instructions: use precision fp32"
    return None


def runnable(bundle: Bundle | None = None) -> list[tuple[str, str]]:
    """Every back end and precision that this machine can run."""
    return [(name, p) for name, precisions in BACKENDS.items() for p in precisions if not obstacle(name, p, bundle)]


def _ranked(bundle: Bundle, backend: str, precision: str) -> list[tuple[str, str]]:
    """The pairs to try, fastest first. A GPU is used unasked only for engines that the user has built."""
    engines = EngineSet.of(bundle)
    built = [(engines.target, engines.precision)] if engines else []
    bf16 = [("openvino", "bf16")] if precision == "bf16" or bundle.manifest.get("bf16_by_default") else []
    on_cpu = [("native", "fp32"), *bf16, ("openvino", "fp32"), ("onnxruntime", "fp32")]
    for pairs in (built if built and (backend != "auto" or not cuda.obstacle()) else [], on_cpu):
        if wanted := [(b, p) for b, p in pairs if backend in ("auto", b) and precision in ("auto", p)]:
            return wanted
    if backend == "auto":
        backend = "tensorrt" if precision == "fp16" and not cuda.obstacle() else "openvino"
    return [(backend, BACKENDS[backend][0] if precision == "auto" else precision)]


def choose(bundle: Bundle, backend: str = "auto", precision: str = "auto", threads: int | None = None) -> Choice:
    """The fastest pair that this machine can run, within what was asked for."""
    check_choice("backend", backend, ("auto", *BACKENDS))
    check_choice("precision", precision, ("auto", *PRECISIONS))
    if threads is not None:
        check_number("threads", threads, 1, MAX_THREADS, whole=True)
    for pair in _ranked(bundle, backend, precision):
        if (reason := obstacle(*pair, bundle)) is None:
            return Choice(*pair, threads or usable_cores())
    raise BackendError(reason)
