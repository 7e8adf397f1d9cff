"""ONNX Runtime's CUDA and TensorRT providers, in fp32. Never run on a GPU."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from unips.errors import BackendError, require_extra
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice, is_usual
from unips.inference.backends.device import Device, DeviceTensor
from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import SHIPPED, Bundle, dim_sizes, split_dim
from unips.inference.engines import shape_profile
from unips.storage.atomic import make_folder
from unips.storage.cache import cache_folder

CUDA, TENSORRT = "CUDAExecutionProvider", "TensorrtExecutionProvider"
PROVIDERS = {"onnxruntime-cuda": CUDA, "onnxruntime-tensorrt": TENSORRT}
DEVICE = "cuda"


def open_session(model: bytes, providers: Mapping[str, Mapping[str, str]], sizes: Mapping[str, int]) -> Any:
    """A session that really has these providers, with the named dims fixed at `sizes`.

    Asked for one that cannot start, ONNX Runtime logs a line and runs on the CPU.
    """
    ort, first = import_onnxruntime(), next(iter(providers))
    if first not in ort.get_available_providers():
        raise BackendError.missing_extra(f"{first}, in place of the onnxruntime package,", "gpu")
    options = ort.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    ort.set_default_logger_severity(4)
    for dim, size in sizes.items():
        options.add_free_dimension_override_by_name(dim, size)
    needs = "it needs a GPU, CUDA 13" + (", cuDNN 9 and TensorRT 10" if first == TENSORRT else " and cuDNN 9")
    try:
        session = ort.InferenceSession(model, options, list(providers.items()), enable_fallback=0)
    except Exception as error:  # its errors share no narrower base
        raise BackendError(f"{first} cannot start ({' '.join(str(error).split())[-200:]}): {needs}") from None
    if first not in session.get_providers():
        raise BackendError(f"{first} cannot start, and ONNX Runtime would run on the CPU instead: {needs}")
    return session


def obstacle(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    """Why this provider cannot run here. It is listed as available even with no GPU, so only a trial can tell."""
    try:
        require_extra(f"the {backend} back end", "gpu", "onnxruntime")
        open_session((bundle or Bundle.open(SHIPPED)).file("decode.onnx").read_bytes(), {PROVIDERS[backend]: {}}, {})
    except BackendError as error:
        return str(error)
    return cuda.obstacle_to(backend)


class Session:
    """One graph on one stream. A tile of the usual shape gets a session of its own, which replays a CUDA graph."""

    def __init__(self, bundle: Bundle, backend: str, graph: str, stream: cuda.Stream) -> None:
        self.bundle, self.provider, self.graph, self.stream = bundle, PROVIDERS[backend], graph, stream
        self.model = bundle.file(f"{graph}.onnx").read_bytes()
        self.dynamic: Any = None
        # A captured graph holds its tensors' addresses, so it serves only the same tensors again.
        self.captured: tuple[Mapping[str, DeviceTensor], Callable[[], None]] | None = None

    def _open(self, sizes: Mapping[str, int]) -> Any:
        stream, replay = {"user_compute_stream": str(int(self.stream.handle))}, str(bool(sizes))
        settings = stream | {"use_tf32": "0"}
        if self.provider != TENSORRT:
            return open_session(
                self.model, {self.provider: settings | {"enable_cuda_graph": str(int(bool(sizes)))}}, sizes
            )
        key = "-".join(map(str, (self.bundle.manifest["files"][f"{self.graph}.onnx"][:24], *sizes.values())))
        make_folder(folder := cache_folder() / "onnxruntime-tensorrt" / key)
        first = stream | {"trt_cuda_graph_enable": replay, "trt_engine_cache_enable": "True"}
        first |= {"trt_engine_cache_path": str(folder)}
        profile = shape_profile(self.bundle, self.graph)
        for index, bound in enumerate(() if sizes else ("min", "opt", "max")):
            shapes = (f"{name}:{'x'.join(map(str, each[index]))}" for name, each in profile.items())
            first[f"trt_profile_{bound}_shapes"] = ",".join(shapes)
        return open_session(self.model, {TENSORRT: first, CUDA: settings}, sizes)

    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        if self.captured and self.captured[0] == tensors:
            return self.captured[1]
        inputs, outputs = self.bundle.ports(self.graph)
        sizes = dim_sizes(inputs, [tensors[port.name].shape for port in inputs])
        usual = is_usual(sizes.get("height", 0), sizes.get("width", 0))
        if usual:
            # With every size known, shapes fold to constants, and no node is left on the CPU to stop a capture.
            named = [(dim, *split_dim(dim)) for port in inputs for dim in port.dims if isinstance(dim, str)]
            session = self._open({dim: sizes[name] // shrink for dim, name, shrink in named})
        else:
            session = self.dynamic = self.dynamic or self._open({})
        binding, options = session.io_binding(), import_onnxruntime().RunOptions()
        options.add_run_config_entry("disable_synchronize_execution_providers", "1")
        for ports, attach in ((inputs, binding.bind_input), (outputs, binding.bind_output)):
            for port in ports:
                tensor = tensors[port.name]
                attach(port.name, DEVICE, 0, np.dtype(port.numpy_type), tensor.shape, tensor.address)

        def run() -> None:
            try:
                session.run_with_iobinding(binding, options)
            except RuntimeError as error:
                raise BackendError(f"{self.provider} failed: {' '.join(str(error).split())[-200:]}") from None

        if usual:
            self.captured = tensors, run
        return run


def open_backend(bundle: Bundle, choice: Choice) -> Device:
    return Device(bundle, partial(Session, bundle, choice.backend))
