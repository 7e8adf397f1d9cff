"""Stand-ins for CUDA and TensorRT, on host memory and ONNX Runtime's CPU provider.

As on a GPU, queued work runs late: here, only when its stream is waited for. Freed and new memory hold NaN.
They check our own bookkeeping, and say nothing of how the real libraries behave.
"""

import ctypes
import json
import math
import shutil
from collections import Counter, defaultdict
from itertools import count
from types import SimpleNamespace

import numpy as np
import tensorrt_rtx
from cuda.bindings import runtime

from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import GRAPHS
from unips.inference.engines import ENGINE_SIDE
from unips.inference.model_source import load_bundle

SPECIALISATION = tensorrt_rtx.DynamicShapesKernelSpecializationStrategy


def view(address, shape, dtype=np.float32):
    return np.frombuffer((ctypes.c_char * (4 * math.prod(shape))).from_address(address), dtype).reshape(shape)


class Cuda:
    def __init__(self):
        self.calls, self.copied, self.blocks, self.architecture = Counter(), Counter(), {}, 89
        self.queues, self.captures, self.streams = defaultdict(list), {}, count(1)

    def __getattr__(self, name):
        real = getattr(runtime, name)  # a name that the bindings lack fails here too
        if isinstance(real, type) or not callable(real):
            return real

        def call(*arguments):
            self.calls[name] += 1
            return runtime.cudaError_t.cudaSuccess, vars(Cuda)[name.removeprefix("cuda")](self, *arguments)

        return call

    def queue(self, stream, work):
        self.captures.get(stream, self.queues[stream]).append(work)

    def Malloc(self, size):
        block = np.full(size, 255, np.uint8)
        self.blocks[block.ctypes.data] = block
        return block.ctypes.data

    def Free(self, address):
        self.blocks[address][:] = 255

    MallocHost, FreeHost = Malloc, Free

    def GetDeviceCount(self):
        return 1

    def DriverGetVersion(self):
        return 13010

    def DeviceGetAttribute(self, attribute, device):
        return divmod(self.architecture, 10)[attribute.name.endswith("Minor")]

    def StreamCreateWithFlags(self, flags):
        return next(self.streams)

    def StreamSynchronize(self, stream):
        assert stream not in self.captures
        while self.queues[stream]:
            self.queues[stream].pop(0)()

    def MemcpyAsync(self, target, source, size, kind, stream):
        self.copied[kind.name.removeprefix("cudaMemcpy")] += size
        self.queue(stream, lambda: ctypes.memmove(target, source, size))

    def MemsetAsync(self, target, value, size, stream):
        self.queue(stream, lambda: ctypes.memset(target, value, size))

    def StreamBeginCapture(self, stream, mode):
        self.captures[stream] = []

    def StreamEndCapture(self, stream):
        return self.captures.pop(stream)

    def GraphInstantiate(self, graph, flags):
        return graph

    def GraphLaunch(self, graph, stream):
        self.queues[stream] += graph

    def GraphDestroy(self, handle):
        pass

    StreamDestroy = GraphExecDestroy = ThreadExchangeStreamCaptureMode = GraphDestroy


class Context:
    def __init__(self, cuda, session):
        self.cuda, self.session, self.shapes, self.addresses, self.scratch = cuda, session, {}, {}, 0

    def set_input_shape(self, name, shape):
        self.shapes[name] = shape
        return max(shape) <= ENGINE_SIDE

    def set_tensor_address(self, name, address):
        self.addresses[name] = address

    def update_device_memory_size_for_shapes(self):
        return max(map(math.prod, self.shapes.values()))

    def set_device_memory(self, address, size):
        self.scratch = size

    def is_stream_capturable(self, stream):
        return True

    def execute_async_v3(self, stream):
        assert self.scratch >= self.update_device_memory_size_for_shapes()
        shapes, addresses = dict(self.shapes), dict(self.addresses)

        def work():
            feeds = {
                n: view(addresses[n], shape, np.int32 if n == "time" else np.float32) for n, shape in shapes.items()
            }
            for port, result in zip(self.session.get_outputs(), self.session.run(None, feeds), strict=True):
                assert self.cuda.blocks[addresses[port.name]].size >= result.nbytes
                view(addresses[port.name], result.shape)[...] = result

        self.cuda.queue(stream, work)
        return True


class Kernels:
    """TensorRT-RTX's runtime cache: the shapes that it has kernels for."""

    def __init__(self):
        self.shapes = set()

    def deserialize(self, blob):
        self.shapes = set(json.loads(blob))

    def serialize(self):
        return json.dumps(sorted(self.shapes)).encode()


class RuntimeConfig:
    __slots__ = "dynamic_shapes_kernel_specialization_strategy", "kernels", "strategy"

    def __init__(self):
        self.dynamic_shapes_kernel_specialization_strategy = SPECIALISATION.LAZY

    def create_runtime_cache(self):
        return Kernels()

    def set_runtime_cache(self, cache):
        self.kernels = cache

    def set_execution_context_allocation_strategy(self, strategy):
        self.strategy = strategy


class RtxContext(Context):
    """Compiles a shape's kernels on its first run if it is eager. A lazy one never finishes, and falls back."""

    def __init__(self, cuda, session, config):
        super().__init__(cuda, session)
        self.config = config

    def execute_async_v3(self, stream):
        shape, compiled = str(self.shapes), self.config.kernels.shapes
        if shape not in compiled and self.config.dynamic_shapes_kernel_specialization_strategy == SPECIALISATION.EAGER:
            self.cuda.calls["compilations"] += 1
            compiled.add(shape)
        assert shape in compiled or stream not in self.cuda.captures, "the fallback kernels were captured"
        return super().execute_async_v3(stream)


def pretend_tensorrt(cuda):
    """A module whose engines are ONNX files."""
    for ours, real in ((Context, "IExecutionContext"), (Kernels, "IRuntimeCache"), (RuntimeConfig, "IRuntimeConfig")):
        names = {name for name in vars(ours) if name[0] != "_"} - {"kernels", "strategy"}
        assert names <= set(dir(getattr(tensorrt_rtx, real)))

    def deserialize_cuda_engine(plan):
        session = import_onnxruntime().InferenceSession(plan)

        def create_execution_context(how):
            rtx = isinstance(how, RuntimeConfig)
            assert (how.strategy if rtx else how) == tensorrt_rtx.ExecutionContextAllocationStrategy.USER_MANAGED
            return RtxContext(cuda, session, how) if rtx else Context(cuda, session)

        return SimpleNamespace(create_execution_context=create_execution_context, create_runtime_config=RuntimeConfig)

    borrowed = "ILogger", "ExecutionContextAllocationStrategy", "DynamicShapesKernelSpecializationStrategy"
    real = {name: getattr(tensorrt_rtx, name) for name in borrowed}
    loader = SimpleNamespace(deserialize_cuda_engine=deserialize_cuda_engine)
    return type("tensorrt", (), {"__version__": "11.4", "Runtime": lambda logger: loader, **real})


def pretend_engines(source, folder, **changes):
    """A copy of a bundle, with engines that the pretend TensorRT loads."""
    shutil.copytree(source, folder)
    manifest = json.loads((folder / "manifest.json").read_text())
    for graph in GRAPHS:
        shutil.copy(folder / f"{graph}.onnx", folder / f"{graph}.plan")
        manifest["files"][f"{graph}.plan"] = manifest["files"][f"{graph}.onnx"]
    engines = {"target": "tensorrt", "precision": "fp32", "version": "11.4", "gpus": [89], "plugins": True}
    (folder / "manifest.json").write_text(json.dumps(manifest | {"engines": engines | changes}))
    return load_bundle(folder)
