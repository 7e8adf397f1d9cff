"""TensorRT and TensorRT-RTX, which share their runtime's interface. Never run on a GPU."""

import importlib
import threading
from collections import deque
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from unips.errors import BackendError
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice
from unips.inference.backends.device import Device, DeviceTensor
from unips.inference.bundle import Bundle
from unips.inference.engines import ENGINE_BATCH, ENGINE_SIDE, EngineSet, build_command
from unips.storage.cache import recall, remember

MODULES = {"tensorrt": "tensorrt", "tensorrt-rtx": "tensorrt_rtx"}
RTX_CACHE = "tensorrt-rtx"


def import_tensorrt(target: str) -> Any:
    try:
        return importlib.import_module(MODULES[target])
    except ImportError:
        raise BackendError.missing_extra(target, target) from None


@cache
def make_logger(trt: Any) -> Any:
    """The process's one TensorRT logger. TensorRT reports its errors only there, so it keeps them in `messages`."""

    class Logger(trt.ILogger):
        def __init__(self) -> None:
            trt.ILogger.__init__(self)
            self.messages: deque[str] = deque(maxlen=1000)

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.WARNING):
                self.messages.append(" ".join(message.split()))

    return Logger()


def mismatch(bundle: Bundle, target: str, precision: str) -> str | None:
    """Why the bundle's engines cannot run on this machine's GPU, and how to build ones that can."""
    try:
        version = import_tensorrt(target).__version__
    except BackendError as error:
        return str(error)
    engines = EngineSet.of(bundle)
    if engines is None or (engines.target, engines.precision) != (target, precision):
        problem: str | None = f"has no {target} {precision} engines"
    else:
        problem = engines.misfit(version, cuda.architecture())
    return problem and f"{bundle.folder} {problem}: run {build_command(bundle, target, precision)}"


class _Engine:
    """A loaded plan. Its contexts' scratch memory is sized for the tiles that come, not for the largest it allows."""

    def __init__(self, trt: Any, engine: Any) -> None:
        self.engine, self.strategy = engine, trt.ExecutionContextAllocationStrategy.USER_MANAGED

    def make_context(self) -> Any:
        return self.engine.create_execution_context(self.strategy)

    def can_capture(self, context: Any, stream: cuda.Stream) -> bool:
        return True

    def keep_kernels(self) -> None:
        """Save the kernels that were compiled at run time. TensorRT compiles none."""


class _RtxEngine(_Engine):
    """TensorRT-RTX compiles its kernels on the GPU's machine, in the background. They are kept for the next process."""

    def __init__(self, trt: Any, engine: Any, digest: str) -> None:
        super().__init__(trt, engine)
        self.key, self._lock = (digest, trt.__version__, cuda.architecture()), threading.Lock()
        self.config = engine.create_runtime_config()
        self.config.set_execution_context_allocation_strategy(self.strategy)
        self.kernels = self.config.create_runtime_cache()
        self.kept = recall(RTX_CACHE, self.key)
        if self.kept:
            self.kernels.deserialize(self.kept)  # it turns down what another driver or GPU made, and stays empty
        self.config.set_runtime_cache(self.kernels)

    def make_context(self) -> Any:
        return self.engine.create_execution_context(self.config)

    def can_capture(self, context: Any, stream: cuda.Stream) -> bool:
        return bool(context.is_stream_capturable(int(stream.handle)))

    def keep_kernels(self) -> None:
        with self._lock:
            content = bytes(self.kernels.serialize())
            if content != self.kept:
                remember(RTX_CACHE, self.key, content)
                self.kept = content


class LoadedEngines:
    """Loads each plan once, and gives each stream its own context on it."""

    def __init__(self, bundle: Bundle, target: str, precision: str) -> None:
        self.bundle, self.target, self.rebuild = bundle, target, build_command(bundle, target, precision)
        self.trt = import_tensorrt(target)
        self.logger = make_logger(self.trt)
        self.runtime = self.trt.Runtime(self.logger)
        self._engines: dict[str, _Engine] = {}

    def failure(self, what: str) -> str:
        """`what`, with the last cause that TensorRT logged."""
        return f"{what} ({self.logger.messages[-1] if self.logger.messages else 'TensorRT gave no cause'})"

    def _load(self, graph: str) -> _Engine:
        path = self.bundle.file(f"{graph}.plan")
        engine = self.runtime.deserialize_cuda_engine(path.read_bytes())
        if engine is None:
            raise BackendError(f"{self.failure(f'cannot load {path}')}: run {self.rebuild}")
        if self.target == "tensorrt-rtx":
            return _RtxEngine(self.trt, engine, self.bundle.manifest["files"][path.name])
        return _Engine(self.trt, engine)

    def executor(self, graph: str, stream: cuda.Stream) -> "_Context":
        # Loading an engine or making a context may wait for the whole device.
        with cuda.CAPTURE_LOCK:
            if graph not in self._engines:
                self._engines[graph] = self._load(graph)
            return _Context(self, self._engines[graph], [port.name for port in self.bundle.ports(graph)[0]], stream)


class _Context:
    """One engine's execution context on one stream. It replays a CUDA graph from its second run on."""

    def __init__(self, engines: LoadedEngines, engine: _Engine, inputs: list[str], stream: cuda.Stream) -> None:
        self.engines, self.engine, self.inputs, self.stream = engines, engine, inputs, stream
        self.context = engine.make_context()
        if self.context is None:
            raise BackendError(engines.failure("cannot make a TensorRT context"))
        self.scratch = cuda.Memory(cuda.ALIGNMENT)

    def _enqueue(self) -> None:
        if not self.context.execute_async_v3(int(self.stream.handle)):
            raise BackendError(self.engines.failure("a TensorRT engine failed"))

    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        context = self.context
        for name, tensor in tensors.items():
            if name in self.inputs and not context.set_input_shape(name, tensor.shape):
                limit = f"{ENGINE_BATCH} tiles of {ENGINE_SIDE} pixels with their halo"
                raise BackendError(
                    f"the engines take at most {limit}, and {name} is {tensor.shape}: give a smaller tile"
                )
            context.set_tensor_address(name, tensor.address)
        if (size := context.update_device_memory_size_for_shapes()) > self.scratch.size:
            self.scratch = cuda.Memory(size)
        context.set_device_memory(self.scratch.address, self.scratch.size)
        launch: Callable[[], None] | None = None
        warm = False

        def run() -> None:
            """The first run after a change of shape does work that cannot be captured."""
            nonlocal launch, warm
            if not warm:
                self._enqueue()
                self.engine.keep_kernels()
                warm = True
                return
            if launch is None and self.engine.can_capture(context, self.stream):
                launch = self.stream.capture(self._enqueue)
                self.engine.keep_kernels()
            (launch or self._enqueue)()

        return run


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if reason := cuda.why_backend_unavailable(backend):
        return reason
    return mismatch(bundle, backend, precision) if bundle else f"the {backend} back end needs engines"


def open_backend(bundle: Bundle, choice: Choice) -> Device:
    return Device(bundle, LoadedEngines(bundle, choice.backend, choice.precision).executor)
