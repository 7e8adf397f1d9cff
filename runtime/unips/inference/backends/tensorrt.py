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

MODULES = {"tensorrt": "tensorrt", "tensorrt-rtx": "tensorrt_rtx"}


def import_tensorrt(target: str) -> Any:
    try:
        return importlib.import_module(MODULES[target])
    except ImportError:
        raise BackendError.missing_extra(target, target) from None


@cache
def make_logger(trt: Any) -> Any:
    """TensorRT gives its reasons only to a logger, of which a process has one. This keeps them in `messages`."""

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
    engines, gpu = EngineSet.of(bundle), cuda.architecture()
    if engines is None or (engines.target, engines.precision) != (target, precision):
        problem = f"has no {target} {precision} engines"
    elif engines.version != version:
        problem = f"has engines from {target} {engines.version}, and this is {version}"
    elif gpu not in engines.gpus:
        problem = f"has engines for sm {', '.join(map(str, engines.gpus))}, and this GPU is sm {gpu}"
    else:
        return None
    return f"{bundle.folder} {problem}: run {build_command(bundle, target, precision)}"


class LoadedEngines:
    """Loads each plan once, and gives each stream its own context on it."""

    def __init__(self, bundle: Bundle, target: str, precision: str) -> None:
        self.bundle, self.rebuild = bundle, build_command(bundle, target, precision)
        self.trt = import_tensorrt(target)
        self.logger = make_logger(self.trt)
        self.runtime = self.trt.Runtime(self.logger)
        self._engines: dict[str, Any] = {}
        self._lock = threading.Lock()

    def failure(self, what: str) -> str:
        return f"{what} ({self.logger.messages[-1] if self.logger.messages else 'TensorRT gave no cause'})"

    def executor(self, graph: str, stream: cuda.Stream) -> "_Context":
        with self._lock:
            if graph not in self._engines:
                path = self.bundle.file(f"{graph}.plan")
                engine = self.runtime.deserialize_cuda_engine(path.read_bytes())
                if engine is None:
                    raise BackendError(f"{self.failure(f'cannot load {path}')}: run {self.rebuild}")
                self._engines[graph] = engine
            return _Context(self, self._engines[graph], [port.name for port in self.bundle.ports(graph)[0]], stream)


class _Context:
    def __init__(self, engines: LoadedEngines, engine: Any, inputs: list[str], stream: cuda.Stream) -> None:
        self.engines, self.inputs, self.stream = engines, inputs, stream
        # Its scratch memory is sized for the tiles that come, and not for the largest that the plan allows.
        self.context = engine.create_execution_context(engines.trt.ExecutionContextAllocationStrategy.USER_MANAGED)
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
            # TensorRT-RTX compiles kernels for a new shape in the background, and says when it is ready.
            ready = getattr(context, "is_stream_capturable", lambda _: True)
            if launch is None and warm and ready(int(self.stream.handle)):
                launch = self.stream.capture(self._enqueue)
            (launch or self._enqueue)()
            warm = True

        return run


def obstacle(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if reason := cuda.obstacle_to(backend):
        return reason
    return mismatch(bundle, backend, precision) if bundle else f"the {backend} back end needs engines"


def open_backend(bundle: Bundle, choice: Choice) -> Device:
    return Device(bundle, LoadedEngines(bundle, choice.backend, choice.precision).executor)
