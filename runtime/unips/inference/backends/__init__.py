"""What runs a bundle's graphs: one module or folder for each back end."""

from unips.inference.backend_table import BACKENDS, GPU_BACKENDS
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice, backend_module
from unips.inference.bundle import Bundle

__all__ = ["Choice", "runnable", "why_unavailable"]


def why_unavailable(backend: str, precision: str, bundle: Bundle | None = None) -> str | None:
    """Why this machine cannot run this pair, or None if it can. TensorRT also needs a `bundle` with engines."""
    if precision not in BACKENDS[backend]:
        return f"the {backend} back end runs {' or '.join(BACKENDS[backend])}, not {precision}"
    try:
        return backend_module(backend).why_unavailable(backend, precision, bundle)
    except ImportError as error:  # such as a DLL that Windows cannot find
        return f"the {backend} back end cannot be loaded: {error}"


def runnable(bundle: Bundle | None = None) -> list[tuple[str, str]]:
    """Every back end and precision that this machine can run. One that only an interpreter would run is left out."""
    names = [name for name in BACKENDS if name not in GPU_BACKENDS or not cuda.why_unavailable()]
    return [(name, each) for name in names for each in BACKENDS[name] if not why_unavailable(name, each, bundle)]
