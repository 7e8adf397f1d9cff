"""Choosing a back end and a precision. One that was asked for and cannot be had is an error."""

from functools import partial

from unips.errors import BackendError
from unips.inference.autotune import agrees, is_clearly_faster
from unips.inference.backend_table import BACKENDS, PRECISIONS
from unips.inference.backends import Choice, cuda, why_unavailable
from unips.inference.bundle import Bundle
from unips.inference.engines import EngineSet
from unips.inference.machine import default_threads
from unips.limits import MAX_THREADS, check_choice, check_number

NATIVE, BF16 = ("native", "fp32"), ("openvino", "bf16")


def _ranked(bundle: Bundle, backend: str, precision: str) -> list[tuple[str, str]]:
    """The pairs to try, likeliest to be fastest first. A GPU is used unasked only for engines that the user built."""
    engines, built = EngineSet.of(bundle), []
    if engines and (backend != "auto" or not cuda.why_unavailable()):
        built = [(engines.target, engines.precision)]
    for pairs in (built, [NATIVE, BF16, ("openvino", "fp32"), ("onnxruntime", "fp32")]):
        if wanted := [(b, p) for b, p in pairs if backend in ("auto", b) and precision in ("auto", p)]:
            return wanted
    if backend == "auto":
        backend = "tensorrt" if precision == "fp16" and not cuda.why_unavailable() else "openvino"
    return [(backend, BACKENDS[backend][0] if precision == "auto" else precision)]


def _may_default_to_bf16(bundle: Bundle, threads: int) -> bool:
    """Only some CPUs can check bf16. A bundle that was built on another is checked here."""
    if why_unavailable(*BF16, bundle):
        return False
    half, full = Choice(*BF16, threads), Choice("openvino", "fp32", threads)
    checked = bundle.manifest.get("bf16_by_default")
    return checked or agrees(bundle, BF16, partial(half.open, bundle), partial(full.open, bundle))


def _faster_of(bundle: Bundle, own: Choice) -> Choice:
    """With bf16 instructions, OpenVINO may beat our own fp32 kernels. That depends on the CPU and the model."""
    rival = Choice(*BF16, own.threads)
    return rival if is_clearly_faster(bundle, rival, partial(rival.open, bundle), partial(own.open, bundle)) else own


def choose(bundle: Bundle, backend: str = "auto", precision: str = "auto", threads: int | None = None) -> Choice:
    """The fastest pair that this machine can run, within what was asked for."""
    check_choice("backend", backend, ("auto", *BACKENDS))
    check_choice("precision", precision, ("auto", *PRECISIONS))
    if threads is not None:
        check_number("threads", threads, 1, MAX_THREADS, whole=True)
    pairs, threads = _ranked(bundle, backend, precision), threads or default_threads()
    if precision == "auto" and BF16 in pairs and not _may_default_to_bf16(bundle, threads):
        pairs.remove(BF16)
    for pair in pairs:
        if (reason := why_unavailable(*pair, bundle)) is None:
            choice = Choice(*pair, threads)
            return _faster_of(bundle, choice) if pair == NATIVE and BF16 in pairs else choice
    raise BackendError(reason)
