"""The `torch` back end: the exported graphs on PyTorch's ops and our Triton kernels. Never run on a GPU.

The runtime finds this module through the `unips.backends` entry point. It loads PyTorch only when it has to.
"""

import os
from importlib.util import find_spec

from unips.errors import BackendError
from unips.inference.backends import cuda
from unips.inference.backends.base import Backend, Choice
from unips.inference.bundle import WEIGHTS, Bundle


def is_interpreted() -> bool:
    """Whether Triton runs its kernels on the CPU, which is only fast enough for checks."""
    return os.environ.get("TRITON_INTERPRET") == "1"


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if not all(map(find_spec, ("torch", "triton", "onnx"))):
        return str(BackendError.missing_extra("the torch back end", "kernels"))
    if bundle and not (bundle.info.takes_bands and (bundle.folder / WEIGHTS).is_file()):
        return f"{bundle.folder} is too old for the torch back end, or has no weights: build it again"
    if is_interpreted():
        return None
    if reason := cuda.why_backend_unavailable(backend):
        return reason
    import torch

    return (
        None if torch.cuda.is_available() else f"PyTorch {torch.__version__} cannot use the GPU: install its CUDA build"
    )


def open_backend(bundle: Bundle, choice: Choice) -> Backend:
    from unips_export.pytorch.backends import OnCpu, on_gpu

    return OnCpu(bundle, choice.precision) if is_interpreted() else on_gpu(bundle, choice)
