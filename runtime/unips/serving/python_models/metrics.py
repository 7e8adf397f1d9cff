"""Our own Prometheus metrics, on Triton's metrics port. Only Triton's own processes can import this.

Triton times a model until `execute` returns. Ours return at once and answer later, so its figures miss all the work.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import triton_python_backend_utils as triton

OUTCOMES = "done", "refused", "cancelled", "failed"


class _Series:
    """A metric that any thread may change.

    Triton's own keeps one message in shared memory, and gives up the interpreter's lock while Triton reads it. A second
    thread would free that message, and so crash the whole server.
    """

    def __init__(self, metric: Any) -> None:
        self._metric, self._lock = metric, threading.Lock()

    def increment(self, amount: float) -> None:
        with self._lock:
            self._metric.increment(amount)


class Metrics:
    """One model instance's series. Each instance is a process, and has its name in the label `worker`."""

    def __init__(self, worker: str, model: str, stage: str) -> None:
        self._families: list[Any] = []  # A metric lives only as long as its family.

        def family(name: str, description: str, kind: Any = triton.MetricFamily.COUNTER) -> Any:
            self._families.append(triton.MetricFamily(name=name, description=description, kind=kind))
            return self._families[-1]

        def series(family: Any, **labels: str) -> _Series:
            return _Series(family.Metric(labels={"worker": worker, "model": model, "stage": stage, **labels}))

        requests = family("unips_requests_total", "Requests that have ended, by outcome")
        self._requests = {outcome: series(requests, outcome=outcome) for outcome in OUTCOMES}
        self._pixels = series(family("unips_pixels_total", "PAN pixels that have been fused"))
        self._warnings = series(family("unips_warnings_total", "Warnings about the images that have been fused"))
        self._compute = series(family("unips_compute_seconds_total", "Time in which a request was running"))
        self._wait = series(family("unips_wait_seconds_total", "Time that requests have waited for their turn"))
        self._waiting = series(
            family("unips_requests_waiting", "Requests that are waiting for their turn", triton.MetricFamily.GAUGE)
        )
        self._last_waiting = 0

    def count_request(self, outcome: str, pixels: int = 0, warnings: int = 0) -> None:
        self._requests[outcome].increment(1)
        if pixels:
            self._pixels.increment(pixels)
        if warnings:
            self._warnings.increment(warnings)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Count the block as the wait of a request that the scheduler does not have yet."""
        start = time.monotonic()
        self._waiting.increment(1)
        try:
            yield
        finally:
            self._waiting.increment(-1)
            self._wait.increment(time.monotonic() - start)

    def report_load(self, computed: float, waited: float, waiting: int) -> None:
        """The scheduler's `LoadReport`. Each change is a message to Triton's process, so none is sent in vain."""
        if computed:
            self._compute.increment(computed)
        if waited:
            self._wait.increment(waited)
        if waiting != self._last_waiting:
            self._waiting.increment(waiting - self._last_waiting)
            self._last_waiting = waiting
