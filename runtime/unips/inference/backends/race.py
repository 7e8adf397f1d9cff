"""Timing two back ends against each other, once on each kind of machine."""

import time
from collections.abc import Callable

import numpy as np

from unips.inference.backends.base import Backend
from unips.inference.bundle import Bundle
from unips.inference.machine import cpu_identity
from unips.storage.cache import cached

SIDE, ROUNDS = 256, 4
CLEAR_LEAD = 0.9  # of the other's time. Less would be within a short timing's noise, and not worth rounding for


def _step(bundle: Bundle, backend: Backend) -> Callable[[], object]:
    graph, rng = backend.load("step", 1), np.random.default_rng(0)
    ports = bundle.ports("step")[0]
    feeds = {port.name: rng.random(port.shape(1, SIDE, 4, 4)).astype(port.numpy_type) for port in ports}
    for port in ports:
        if len(port.dims) == 4:  # channels-last, as graphs hand them on
            feeds[port.name] = np.moveaxis(np.moveaxis(feeds[port.name], 1, 3).copy(), 3, 1)
    return lambda: graph(feeds)


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def overtakes(bundle: Bundle, key: object, challenger: Callable[[], Backend], holder: Callable[[], Backend]) -> bool:
    """Whether the first runs a step clearly faster. The verdict is cached, so that later runs all choose alike."""

    def race() -> bytes:
        calls = _step(bundle, challenger()), _step(bundle, holder())
        first, second = np.min([[_seconds(call) for call in calls] for _ in range(ROUNDS)], 0)
        return b"yes" if first < CLEAR_LEAD * second else b"no"

    return cached("races", (key, bundle.manifest["files"]["step.onnx"], cpu_identity()), race) == b"yes"
