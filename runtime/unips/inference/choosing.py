"""Choosing a back end and a precision. It is an error to ask for one that this machine cannot run."""

import logging
import os
from functools import partial

from unips import __version__
from unips.errors import BackendError, last_error
from unips.host.machine import default_threads
from unips.inference.autotune import agrees, is_clearly_faster
from unips.inference.backend_table import BACKENDS, PRECISIONS
from unips.inference.backends import Choice, cuda, why_unavailable
from unips.inference.bundle import Bundle
from unips.inference.engines import EngineSet
from unips.limits import MAX_THREADS, check_choice, check_number

NATIVE, BF16 = ("native", "fp32"), ("openvino", "bf16")

log = logging.getLogger(__name__)


def _ranked(bundle: Bundle, backend: str, precision: str) -> list[tuple[str, str]]:
    """The (back end, precision) pairs to try, likeliest to be fastest first.

    Of the GPU's back ends, only that of the bundle's own engines is among them.
    """
    engines, built = EngineSet.of(bundle), []
    if engines and (backend != "auto" or not cuda.why_unavailable()):
        built = [(engines.target, engines.precision)]
    for pairs in (built, [NATIVE, ("native", "bf16"), BF16, ("openvino", "fp32"), ("onnxruntime", "fp32")]):
        if wanted := [(b, p) for b, p in pairs if backend in ("auto", b) and precision in ("auto", p)]:
            return wanted
    if backend == "auto":
        backend = "tensorrt" if precision == "fp16" and not cuda.why_unavailable() else "openvino"
    return [(backend, BACKENDS[backend][0] if precision == "auto" else precision)]


def _may_default_to_bf16(bundle: Bundle, threads: int) -> bool:
    """Whether bf16 runs here and is accurate enough. If the exporter did not find it so, it is checked now."""
    if why_unavailable(*BF16, bundle):
        return False
    half, full = Choice(*BF16, threads), Choice("openvino", "fp32", threads)
    checked = bundle.manifest.get("bf16_by_default")
    return checked or agrees(bundle, BF16, partial(half.open, bundle), partial(full.open, bundle))


def _torch_on_gpu(bundle: Bundle, precision: str, threads: int) -> Choice | None:
    """The torch back end at the lowest precision that agrees with the CPU here, if this machine has a GPU for it."""
    if not cuda.has_driver() or cuda.why_unavailable() or os.environ.get("TRITON_INTERPRET") == "1":
        return None
    on_cpu = partial(Choice("openvino", "fp32", threads).open, bundle)
    for each in (each for each in BACKENDS["torch"] if precision in ("auto", each)):
        if why_unavailable("torch", each, bundle):
            return None
        choice = Choice("torch", each, threads)
        try:
            if agrees(bundle, ("torch", each, __version__, cuda.architecture()), partial(choice.open, bundle), on_cpu):
                return choice
            log.info("not using the torch back end in %s, since its results differ from the CPU's", each)
        except Exception as error:  # PyTorch's and Triton's errors share no narrower base.
            log.info("not using the torch back end in %s, which failed: %s", each, last_error(str(error)))
    return None


def _faster_of(bundle: Bundle, native: Choice) -> Choice:
    """`native`, or OpenVINO in bf16 if that is clearly faster, which depends on the CPU and the model."""
    if why_unavailable(*BF16, bundle):
        return native
    bf16 = Choice(*BF16, native.threads)
    is_faster = is_clearly_faster(bundle, (bf16, native), partial(bf16.open, bundle), partial(native.open, bundle))
    return bf16 if is_faster else native


def choose(bundle: Bundle, backend: str = "auto", precision: str = "auto", threads: int | None = None) -> Choice:
    """The fastest pair that this machine can run, within what was asked for."""
    check_choice("backend", backend, ("auto", *BACKENDS))
    check_choice("precision", precision, ("auto", *PRECISIONS))
    if threads is not None:
        check_number("threads", threads, 1, MAX_THREADS, whole=True)
    pairs, threads = _ranked(bundle, backend, precision), threads or default_threads()
    if backend == "auto" and not EngineSet.of(bundle) and (on_gpu := _torch_on_gpu(bundle, precision, threads)):
        return on_gpu
    # A lean model stays on `native`, and in fp32 unless bf16 is asked for. It has little time to save, and its pixels
    # should not depend on the CPU, or on the outcome of a short timing.
    if bundle.info.lean and pairs[0][0] == "native" and why_unavailable(*pairs[0], bundle) is None:
        return Choice(*pairs[0], threads)
    if precision == "auto" and BF16 in pairs and not _may_default_to_bf16(bundle, threads):
        pairs.remove(BF16)
    reasons = []
    for pair in pairs:
        if (reason := why_unavailable(*pair, bundle)) is None:
            choice = Choice(*pair, threads)
            return _faster_of(bundle, choice) if choice.backend == "native" and BF16 in pairs else choice
        reasons.append(reason)
    raise BackendError("; ".join(dict.fromkeys(reasons)))
