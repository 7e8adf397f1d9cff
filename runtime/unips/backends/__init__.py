"""Choosing a back end and a precision. One that was asked for and cannot be had is an error."""

import importlib.util
import os
from dataclasses import dataclass

from unips.backends.base import Backend
from unips.backends.onnxruntime import OnnxRuntime
from unips.backends.openvino import OpenVino, has_bf16
from unips.bundle import Bundle
from unips.errors import BackendError
from unips.options import BACKENDS, MAX_THREADS, PRECISIONS, check_choice, check_number


@dataclass(frozen=True)
class Choice:
    backend: str
    precision: str
    threads: int
    channels_last: bool = True  # whether an engine may hand images from graph to graph in its own layout

    def open(self, bundle: Bundle) -> Backend:
        if self.backend == "openvino":
            return OpenVino(bundle, self.precision, self.threads, self.channels_last)
        return OnnxRuntime(bundle, self.threads)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def obstacle(backend: str, precision: str) -> str | None:
    """Why this machine cannot run this pair, or None if it can."""
    if precision not in BACKENDS[backend]:
        return f"the {backend} back end runs {' or '.join(BACKENDS[backend])}, not {precision}"
    if backend == "onnxruntime" and not importlib.util.find_spec("onnxruntime"):
        return str(BackendError.missing_extra("the onnxruntime back end", "onnxruntime"))
    if precision == "bf16" and not has_bf16():
        return "this CPU has no bf16 instructions: use precision fp32"
    return None


def runnable() -> list[tuple[str, str]]:
    """Every back end and precision that this machine can run."""
    return [(name, p) for name, precisions in BACKENDS.items() for p in precisions if obstacle(name, p) is None]


def choose(bundle: Bundle, backend: str = "auto", precision: str = "auto", threads: int | None = None) -> Choice:
    """The fastest pair that this machine can run, within what was asked for."""
    check_choice("backend", backend, ("auto", *BACKENDS))
    check_choice("precision", precision, ("auto", *PRECISIONS))
    if threads is not None:
        check_number("threads", threads, 1, MAX_THREADS, whole=True)
    ranked = [("openvino", "bf16"), ("openvino", "fp32"), ("onnxruntime", "fp32")]
    if precision == "auto" and not bundle.manifest.get("bf16_by_default"):
        ranked.remove(("openvino", "bf16"))
    wanted = [(b, p) for b, p in ranked if backend in ("auto", b) and precision in ("auto", p)]
    for pair in wanted:
        if obstacle(*pair) is None:
            return Choice(*pair, threads or usable_cores())
    raise BackendError(obstacle(*(wanted or [("openvino" if backend == "auto" else backend, precision)])[-1]))
