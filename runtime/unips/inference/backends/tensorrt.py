"""TensorRT and TensorRT-RTX, which share their runtime's interface. Never run on a GPU."""

import importlib
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from unips.errors import BackendError
from unips.inference.backends import cuda
from unips.inference.backends.base import Choice, has_usual_shape
from unips.inference.backends.device import Device, DeviceTensor
from unips.inference.bundle import Bundle, dim_sizes
from unips.inference.engines import EngineSet, build_command, largest_batch, largest_side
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
            self.echo = False  # whether to print all but the verbose messages too

        def log(self, severity: Any, message: str) -> None:
            if self.echo and int(severity) <= int(trt.ILogger.Severity.INFO):
                print(f"[{severity.name}] {message}", file=sys.stderr, flush=True)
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

    def make_context(self, usual: bool) -> Any:
        """A context for tiles of the usual shape, or for all others."""
        return self.engine.create_execution_context(self.strategy)

    def can_capture(self, context: Any, stream: cuda.Stream, usual: bool) -> bool:
        return True

    def keep_kernels(self) -> None:
        """Save the kernels that were compiled at run time. TensorRT compiles none."""


class _RtxEngine(_Engine):
    """TensorRT-RTX compiles kernels for each shape at run time. They are cached for the next process.

    By default it runs slow fallback kernels until those are ready, and a CUDA graph would keep the slow ones for good.
    So the usual shape has its kernels compiled before its first run, and only that is captured. Any other shape is
    too rare to wait for.
    """

    def __init__(self, trt: Any, engine: Any, digest: str) -> None:
        super().__init__(trt, engine)
        self.key, self._lock = (digest, trt.__version__, cuda.architecture()), threading.Lock()
        self.eager, self.lazy = engine.create_runtime_config(), engine.create_runtime_config()
        self.kernels = self.eager.create_runtime_cache()
        self.kept = recall(RTX_CACHE, self.key)
        if self.kept:
            self.kernels.deserialize(self.kept)  # it turns down what another driver or GPU made, and stays empty
        when = trt.DynamicShapesKernelSpecializationStrategy
        for config, specialisation in ((self.eager, when.EAGER), (self.lazy, when.LAZY)):
            config.dynamic_shapes_kernel_specialization_strategy = specialisation
            config.set_execution_context_allocation_strategy(self.strategy)
            config.set_runtime_cache(self.kernels)

    def make_context(self, usual: bool) -> Any:
        return self.engine.create_execution_context(self.eager if usual else self.lazy)

    def can_capture(self, context: Any, stream: cuda.Stream, usual: bool) -> bool:
        return usual and bool(context.is_stream_capturable(int(stream.handle)))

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

    def executor(self, graph: str, stream: cuda.Stream) -> "_Executor":
        with cuda.CAPTURE_LOCK:  # Loading an engine may wait for the whole device.
            if graph not in self._engines:
                self._engines[graph] = self._load(graph)
        return _Executor(self, self._engines[graph], graph, stream)


class _Executor:
    """One engine on one stream. From the second run of a shape on, it replays a CUDA graph if it can."""

    def __init__(self, engines: LoadedEngines, engine: _Engine, graph: str, stream: cuda.Stream) -> None:
        self.engines, self.engine, self.graph, self.stream = engines, engine, graph, stream
        self.inputs = engines.bundle.ports(graph)[0]
        self.contexts: dict[bool, Any] = {}  # by whether they are for the usual shape
        self.scratch = cuda.Memory(cuda.ALIGNMENT)

    def _context(self, usual: bool) -> Any:
        if usual not in self.contexts:
            with cuda.CAPTURE_LOCK:  # Making a context may wait for the whole device.
                context = self.engine.make_context(usual)
            if context is None:
                raise BackendError(self.engines.failure("cannot make a TensorRT context"))
            self.contexts[usual] = context
        return self.contexts[usual]

    def _attach(self, context: Any, tensors: Mapping[str, DeviceTensor]) -> None:
        """Give the context its tensors, and enough scratch memory for their shapes."""
        for port in self.inputs:
            if not context.set_input_shape(port.name, shape := tensors[port.name].shape):
                batch, side = (limit(self.graph, self.engines.bundle.info) for limit in (largest_batch, largest_side))
                raise BackendError(
                    f"the {self.graph} engine takes a batch of {batch} and {side} pixels a side with the halo, and "
                    f"{port.name} is {shape}: give a smaller tile"
                )
        for name, tensor in tensors.items():
            context.set_tensor_address(name, tensor.address)
        if (size := context.update_device_memory_size_for_shapes()) > self.scratch.size:
            self.scratch = cuda.Memory(size)
        context.set_device_memory(self.scratch.address, self.scratch.size)

    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        usual = has_usual_shape(dim_sizes(self.inputs, [tensors[port.name].shape for port in self.inputs]))
        context = self._context(usual)
        self._attach(context, tensors)
        replay: Callable[[], None] | None = None
        warm = False

        def enqueue() -> None:
            if not context.execute_async_v3(int(self.stream.handle)):
                raise BackendError(self.engines.failure("a TensorRT engine failed"))

        def run() -> None:
            """The first run after a change of shape loads or compiles kernels, which cannot be captured."""
            nonlocal replay, warm
            if not warm:
                with cuda.CAPTURE_LOCK:
                    enqueue()
                self.engine.keep_kernels()
                warm = True
                return
            if replay is None and self.engine.can_capture(context, self.stream, usual):
                replay = self.stream.capture(enqueue)
            (replay or enqueue)()

        return run


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if reason := cuda.why_backend_unavailable(backend):
        return reason
    return mismatch(bundle, backend, precision) if bundle else f"the {backend} back end needs engines"


def open_backend(bundle: Bundle, choice: Choice) -> Device:
    return Device(bundle, LoadedEngines(bundle, choice.backend, choice.precision).executor)
