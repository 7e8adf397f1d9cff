"""What the GPU back ends share: buffers that are allocated once, and tensors that stay on the device.

Each thread has a stream of its own, so one tile's copies overlap another's compute. Never run on a GPU.
"""

import math
import threading
import time
import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

from unips.arrays import Array
from unips.inference.backends import cuda
from unips.inference.backends.base import Graph, Tensor
from unips.inference.bundle import Bundle, Port, dim_sizes

IDLE_SECONDS = 30.0


@dataclass(frozen=True)
class DeviceTensor:
    address: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """In bytes. Both of the ports' types take four."""
        return 4 * math.prod(self.shape)


class Executor(Protocol):
    def bind(self, tensors: Mapping[str, DeviceTensor]) -> Callable[[], None]:
        """Return the function that queues the graph on these inputs and outputs. Earlier ones become invalid."""


class _Slot:
    """One graph on one stream. While its tensors keep their shapes and places, it keeps its binding."""

    def __init__(self, ports: tuple[list[Port], list[Port]], executor: Executor, stream: cuda.Stream) -> None:
        (self.inputs, self.outputs), self.executor, self.stream = ports, executor, stream
        self.buffers: dict[str, cuda.Memory] = {}
        self.bound: dict[str, DeviceTensor] = {}
        self.fed: dict[str, Tensor] = {}
        self.result: DeviceTensor | None = None
        self.enqueue: Callable[[], None]

    def _buffer(self, name: str, shape: tuple[int, ...]) -> DeviceTensor:
        size = DeviceTensor(0, shape).size
        if name not in self.buffers or self.buffers[name].size < size:
            self.stream.wait()  # queued work may still use the old one
            self.buffers[name] = cuda.Memory(size)
        return DeviceTensor(self.buffers[name].address, shape)

    def __call__(self, feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
        # A step that is fed its own result is in the middle of a sampling run, whose other arrays do not change.
        mid_sampling = "next_state" in self.bound and feeds["state"] is self.result
        tensors = {}
        for port in self.inputs:
            name, value = port.name, feeds[port.name]
            if not isinstance(value, DeviceTensor):
                tensors[name] = self._buffer(name, value.shape)
                if not mid_sampling or self.fed.get(name) is not value:
                    self.stream.upload(tensors[name].address, value.astype(port.numpy_type, copy=False))
            elif mid_sampling and name == "state":
                # A copy on the device lets every step have the same addresses, and so one captured graph.
                tensors[name] = self._buffer(name, value.shape)
                self.stream.move(tensors[name].address, value.address, value.size)
            else:
                tensors[name] = value
        self.fed = {name: feeds[name] for name in tensors}
        sizes = dim_sizes(self.inputs, [tensor.shape for tensor in tensors.values()])
        outputs = {port.name: self._buffer(port.name, tuple(port.sized(sizes))) for port in self.outputs}
        if tensors | outputs != self.bound:
            self.stream.wait()  # an engine must not be changed under its own queued work
            self.bound = {}
            self.enqueue = self.executor.bind(tensors | outputs)
            self.bound = tensors | outputs
        self.enqueue()
        self.result = outputs.get("next_state")
        return dict(outputs)


@dataclass
class _Worker:
    """A stream, and the graphs that are bound on it."""

    stream: cuda.Stream = field(default_factory=cuda.Stream)
    slots: dict[str, _Slot] = field(default_factory=dict)


class _IdleWorkers:
    """The workers that no thread holds. All but the latest are freed once they have been idle for a while."""

    def __init__(self) -> None:
        self._workers: list[tuple[float, _Worker]] = []  # each with the time that it came back, the latest last
        self._lock = threading.RLock()  # A thread's hold can end at any moment, in the garbage collector.
        self._timer: threading.Timer | None = None

    def take(self) -> _Worker:
        with self._lock:
            if self._workers:
                return self._workers.pop()[1]
        return _Worker()

    def give_back(self, worker: _Worker) -> None:
        with self._lock:
            self._workers.append((time.monotonic(), worker))
            self._plan_to_free()

    def _plan_to_free(self) -> None:
        if self._timer is None and len(self._workers) > 1:
            self._timer = threading.Timer(IDLE_SECONDS, self._free)
            self._timer.daemon = True
            with suppress(RuntimeError):  # No thread can start while the interpreter exits.
                self._timer.start()

    def _free(self) -> None:
        cuda.ignore_other_captures()
        with self._lock:
            count = sum(time.monotonic() - since >= IDLE_SECONDS for since, _ in self._workers[:-1])
            stale, self._workers, self._timer = self._workers[:count], self._workers[count:], None
            self._plan_to_free()
        with cuda.CAPTURE_LOCK:  # Freeing memory waits for the whole device.
            while stale:
                worker = stale.pop()[1]
                worker.stream.wait()
                worker.slots.clear()


class _Lease:
    """A thread's hold on a worker. When the thread ends, the worker and its buffers pass to the next thread."""

    def __init__(self, idle: _IdleWorkers) -> None:
        cuda.ignore_other_captures()
        self.worker = idle.take()
        weakref.finalize(self, idle.give_back, self.worker).atexit = False


class Device:
    """A GPU back end. `make_executor` gives what runs one named graph on one stream."""

    specialises = True

    def __init__(self, bundle: Bundle, make_executor: Callable[[str, cuda.Stream], Executor]) -> None:
        self.bundle, self.make_executor = bundle, make_executor
        self._idle = _IdleWorkers()
        self._local = threading.local()

    def _worker(self) -> _Worker:
        if not hasattr(self._local, "lease"):
            self._local.lease = _Lease(self._idle)
        return self._local.lease.worker

    def load(self, graph: str, streams: int) -> Graph:
        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            worker = self._worker()
            if graph not in worker.slots:
                worker.slots[graph] = _Slot(
                    self.bundle.ports(graph), self.make_executor(graph, worker.stream), worker.stream
                )
            return worker.slots[graph](feeds)

        return run

    def fetch(self, tensor: Tensor) -> Array:
        return self._worker().stream.download(tensor.address, tensor.shape)
