"""The CUDA runtime, with errors raised: device memory, streams and captured graphs. Never run on a GPU."""

import ctypes
import os
import re
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from unips.errors import BackendError
from unips.inference.backends.base import is_zero

DRIVER = 580  # No older NVIDIA driver runs CUDA 13.
ALIGNMENT = 256
STAGING = 1 << 20  # A stream holds at least so many bytes of pinned memory.
# No thread may wait for the whole device while another captures a graph, in any capture mode. Both hold this.
CAPTURE_LOCK = threading.RLock()
# The errors after which CUDA's manual says that the process must be ended, by their names and by their messages.
_STICKY = re.compile(
    "cudaError(IllegalAddress|IllegalInstruction|MisalignedAddress|InvalidAddressSpace|InvalidPc|HardwareStackError"
    "|LaunchFailure|LaunchTimeout|Assert|ECCUncorrectable|Contained|TensorMemoryLeak)"
    "|illegal memory access|illegal instruction was|misaligned address|unspecified launch failure|launch timed out"
    "|device-side assert|uncorrectable ECC|hardware stack error|invalid program counter"
    # Triton's TensorRT backend gives no cause. Once the inputs' shapes are right, only a lost GPU is left.
    "|unable to enqueue for inference"
)


def api() -> Any:
    """NVIDIA's bindings of the CUDA runtime."""
    try:
        from cuda.bindings import runtime
    except ImportError:
        raise BackendError.missing_extra("a GPU", "gpu") from None
    return runtime


def call(name: str, *arguments: Any) -> Any:
    """Call a function of the CUDA runtime, and return its result. A status other than success is raised."""
    status, *results = getattr(api(), name)(*arguments)
    if int(status):
        advice = ": try a smaller tile" if status.name == "cudaErrorMemoryAllocation" else ""
        raise BackendError(f"{name} failed with {status.name}{advice}")
    return results[0] if results else None


def is_fatal(error: Exception) -> bool:
    """Whether this error has left the process's CUDA context unusable, whichever library reported it."""
    if _STICKY.search(str(error)):
        return True
    if not isinstance(error, BackendError):
        return False
    try:  # TensorRT may say only that it failed. A lost context gives the same error to every later call
        return bool(_STICKY.search(api().cudaFree(0)[0].name))
    except (BackendError, RuntimeError):
        return False


def has_driver() -> bool:
    """Whether NVIDIA's driver is installed. This is far quicker to learn than importing the bindings is."""
    try:
        ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return False
    return True


def why_unavailable() -> str | None:
    """Why no GPU can be used, or None if one can."""
    try:
        status, count = api().cudaGetDeviceCount()
    except BackendError as error:
        return str(error)
    except RuntimeError:  # some releases of the bindings raise when they find no CUDA library
        return "there is no usable NVIDIA GPU (CUDA's library cannot be loaded)"
    if count and not int(status):
        return None
    needs = f", and CUDA 13 needs driver {DRIVER} or later" if status.name == "cudaErrorInsufficientDriver" else ""
    return f"there is no usable NVIDIA GPU ({status.name}){needs}"


def why_backend_unavailable(backend: str) -> str | None:
    reason = why_unavailable()
    return reason and f"the {backend} back end cannot run: {reason}"


def architecture() -> int:
    """The compute capability of the GPU in use, which is the first that CUDA_VISIBLE_DEVICES leaves."""
    attributes = api().cudaDeviceAttr
    major = call("cudaDeviceGetAttribute", attributes.cudaDevAttrComputeCapabilityMajor, 0)
    return 10 * major + call("cudaDeviceGetAttribute", attributes.cudaDevAttrComputeCapabilityMinor, 0)


def ignore_other_captures() -> None:
    """Let this thread allocate and wait while another captures a graph, as ONNX Runtime does in global mode."""
    call("cudaThreadExchangeStreamCaptureMode", api().cudaStreamCaptureMode.cudaStreamCaptureModeRelaxed)


def _release(owner: object, function: str, handle: Any) -> None:
    """Call the CUDA `function` on `handle` once `owner` is garbage-collected."""
    weakref.finalize(owner, getattr(api(), function), handle).atexit = False


class Memory:
    """A block on the device, or pinned on the host."""

    def __init__(self, size: int, pinned: bool = False) -> None:
        self.size, self.address = size, int(call("cudaMallocHost" if pinned else "cudaMalloc", size))
        _release(self, "cudaFreeHost" if pinned else "cudaFree", self.address)


class Stream:
    """A queue of work. Copies go through pinned memory, so that they overlap the work of other streams."""

    def __init__(self) -> None:
        self.handle = call("cudaStreamCreateWithFlags", api().cudaStreamNonBlocking)
        _release(self, "cudaStreamDestroy", self.handle)
        self._staging, self._used = Memory(STAGING, pinned=True), 0

    def wait(self) -> None:
        call("cudaStreamSynchronize", self.handle)
        self._used = 0

    def _stage(self, shape: tuple[int, ...], dtype: Any) -> Any:
        """An array in pinned memory that no queued copy is still using."""
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if self._used + size > self._staging.size:
            wanted = self._used + size
            self.wait()
            self._staging = Memory(2 * wanted, pinned=True)
        address = self._staging.address + self._used
        self._used += size + -size % ALIGNMENT
        return np.frombuffer((ctypes.c_char * size).from_address(address), dtype).reshape(shape)

    def _copy(self, target: int, source: int, size: int, direction: str) -> None:
        call("cudaMemcpyAsync", target, source, size, getattr(api().cudaMemcpyKind, direction), self.handle)

    def upload(self, target: int, array: Any) -> None:
        """Queue a copy of an array to the device address `target`."""
        if is_zero(array):
            call("cudaMemsetAsync", target, 0, array.nbytes, self.handle)
            return
        staged = self._stage(array.shape, array.dtype)
        staged[...] = array
        self._copy(target, staged.ctypes.data, array.nbytes, "cudaMemcpyHostToDevice")

    def move(self, target: int, source: int, size: int) -> None:
        """Queue a copy of `size` bytes within the device."""
        self._copy(target, source, size, "cudaMemcpyDeviceToDevice")

    def download(self, source: int, shape: tuple[int, ...]) -> Any:
        """Wait for the queued work, and return the fp32 array at the device address `source`."""
        staged = self._stage(shape, np.float32)
        self._copy(staged.ctypes.data, source, staged.nbytes, "cudaMemcpyDeviceToHost")
        self.wait()
        return staged.copy()

    def capture(self, enqueue: Callable[[], None]) -> Callable[[], None]:
        """Record what `enqueue` puts on this stream, without running it. Gives the function that replays it."""
        with CAPTURE_LOCK:
            call("cudaStreamBeginCapture", self.handle, api().cudaStreamCaptureMode.cudaStreamCaptureModeRelaxed)
            try:
                enqueue()
            finally:
                graph = call("cudaStreamEndCapture", self.handle)
        executable = call("cudaGraphInstantiate", graph, 0)
        call("cudaGraphDestroy", graph)

        def replay() -> None:
            call("cudaGraphLaunch", executable, self.handle)

        _release(replay, "cudaGraphExecDestroy", executable)
        return replay
