"""ONNX Runtime's CUDA and TensorRT providers, in fp32. Never run on a GPU.

A session waits for the whole device as it opens and closes, and it sets itself up and captures its CUDA graph in its
first runs. All of those hold the capture lock. Later runs do not, because the TensorRT provider waits for its stream at
each replay, and would keep the other streams idle.

The CUDA provider keeps a CUDA graph for each thread that has run it, until the session closes. Callers' threads come
and go, so each session runs on a lasting thread of its own.
"""

import importlib.util
import weakref
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, redirect_stdout, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from unips.errors import BackendError, require_extra
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice, has_usual_shape
from unips.inference.backends.device import Device, DeviceTensor
from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import SHIPPED, Bundle, dim_sizes, split_dim
from unips.inference.engines import shape_profile
from unips.storage.atomic import make_folder
from unips.storage.cache import cache_folder

CUDA, TENSORRT = "CUDAExecutionProvider", "TensorrtExecutionProvider"
PROVIDERS = {"onnxruntime-cuda": CUDA, "onnxruntime-tensorrt": TENSORRT}
DEVICE = "cuda"
SETUP_RUNS = 3  # ONNX Runtime captures a graph after at most two plain runs.


def _load_libraries(ort: Any, provider: str) -> None:
    """Load the NVIDIA libraries that pip installed, which are not on the dynamic loader's path."""
    if provider in (CUDA, TENSORRT) and importlib.util.find_spec("nvidia"):
        with redirect_stdout(None):
            ort.preload_dlls()
    if provider == TENSORRT:
        with suppress(ImportError, OSError):
            importlib.import_module("tensorrt_libs")


def open_session(model: bytes, providers: Mapping[str, Mapping[str, str]], sizes: Mapping[str, int]) -> Any:
    """A session that really has these providers, with the named dims fixed at `sizes`.

    Asked for one that cannot start, ONNX Runtime logs a line and runs on the CPU.
    """
    ort, first = import_onnxruntime(), next(iter(providers))
    if first not in ort.get_available_providers():
        raise BackendError.missing_extra(f"{first}, in place of the onnxruntime package,", "gpu")
    _load_libraries(ort, first)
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


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    """Why this provider cannot run here. It is listed as available even with no GPU, so only a trial can tell."""
    try:
        require_extra(f"the {backend} back end", "gpu", "onnxruntime")
        model = (bundle or Bundle.open(SHIPPED)).file("decode.onnx").read_bytes()
        with cuda.CAPTURE_LOCK:
            open_session(model, {PROVIDERS[backend]: {}}, {})
    except BackendError as error:
        return str(error)
    return cuda.why_backend_unavailable(backend)


@dataclass
class _Binding:
    session: Any
    ports: Any  # ONNX Runtime's IOBinding
    tensors: Mapping[str, DeviceTensor]
    runs: int = 0


def _close(bindings: dict[str, _Binding]) -> None:
    with cuda.CAPTURE_LOCK:
        bindings.clear()


class Session:
    """One graph on one stream. A tile of the usual shape gets a session of its own, which replays a CUDA graph."""

    def __init__(self, bundle: Bundle, backend: str, graph: str, stream: cuda.Stream) -> None:
        self.bundle, self.provider, self.graph, self.stream = bundle, PROVIDERS[backend], graph, stream
        self.model = bundle.file(f"{graph}.onnx").read_bytes()
        # The "dynamic" one and the "captured" one. Nothing else refers to them, so they close only under the lock.
        self._bindings: dict[str, _Binding] = {}
        weakref.finalize(self, _close, self._bindings).atexit = False
        self._thread = ThreadPoolExecutor(1, "unips-onnxruntime", cuda.ignore_other_captures)
        self._options = import_onnxruntime().RunOptions()
        self._options.add_run_config_entry("disable_synchronize_execution_providers", "1")

    def _open(self, sizes: Mapping[str, int]) -> Any:
        """Open a session on this stream. With fixed `sizes`, it replays a CUDA graph."""
        stream = {"user_compute_stream": str(int(self.stream.handle))}
        for_cuda = stream | {"use_tf32": "0"}
        if self.provider != TENSORRT:
            for_cuda["enable_cuda_graph"] = "1" if sizes else "0"
            return open_session(self.model, {self.provider: for_cuda}, sizes)
        return open_session(self.model, {TENSORRT: stream | self._tensorrt_settings(sizes), CUDA: for_cuda}, sizes)

    def _tensorrt_settings(self, sizes: Mapping[str, int]) -> dict[str, str]:
        """The TensorRT provider's options: its engine cache, and either a CUDA graph or a range of shapes."""
        digest = self.bundle.manifest["files"][f"{self.graph}.onnx"][:24]
        folder = cache_folder() / "onnxruntime-tensorrt" / "-".join([digest, *map(str, sizes.values())])
        make_folder(folder)
        settings = {"trt_engine_cache_enable": "True", "trt_engine_cache_path": str(folder)}
        if sizes:
            return settings | {"trt_cuda_graph_enable": "True"}
        profile = shape_profile(self.bundle, self.graph)
        for index, bound in enumerate(("min", "opt", "max")):
            shapes = (f"{name}:{'x'.join(map(str, each[index]))}" for name, each in profile.items())
            settings[f"trt_profile_{bound}_shapes"] = ",".join(shapes)
        return settings

    def _attach(self, session: Any, tensors: Mapping[str, DeviceTensor]) -> _Binding:
        binding = session.io_binding()
        for ports, attach in zip(self.bundle.ports(self.graph), (binding.bind_input, binding.bind_output), strict=True):
            for port in ports:
                tensor = tensors[port.name]
                attach(port.name, DEVICE, 0, np.dtype(port.numpy_type), tensor.shape, tensor.address)
        return _Binding(session, binding, tensors)

    def _run(self, kind: str) -> None:
        binding = self._bindings[kind]
        with cuda.CAPTURE_LOCK if binding.runs < SETUP_RUNS else nullcontext():
            binding.runs += 1
            try:
                binding.session.run_with_iobinding(binding.ports, self._options)
            except RuntimeError as error:
                raise BackendError(f"{self.provider} failed: {' '.join(str(error).split())[-200:]}") from None

    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        inputs, bindings = self.bundle.ports(self.graph)[0], self._bindings
        sizes = dim_sizes(inputs, [tensors[port.name].shape for port in inputs])
        kind = "captured" if has_usual_shape(sizes) else "dynamic"
        with cuda.CAPTURE_LOCK:
            if kind == "dynamic":
                bindings[kind] = self._attach(bindings[kind].session if kind in bindings else self._open({}), tensors)
            # A captured graph holds its tensors' addresses, so it serves only the same tensors again.
            elif kind not in bindings or bindings[kind].tensors != tensors:
                # With every size known, shapes fold to constants, and no node is left on the CPU to stop a capture.
                named = [(dim, *split_dim(dim)) for port in inputs for dim in port.dims if isinstance(dim, str)]
                fixed = {dim: sizes[name] // downscale for dim, name, downscale in named}
                bindings[kind] = self._attach(self._open(fixed), tensors)
        return lambda: self._thread.submit(self._run, kind).result()


def open_backend(bundle: Bundle, choice: Choice) -> Device:
    return Device(bundle, partial(Session, bundle, choice.backend))
