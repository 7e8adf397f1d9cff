"""Holding two back ends against each other, for speed or for accuracy, once on each kind of machine."""

import time
from collections.abc import Callable

import numpy as np

from unips.inference.backends.base import Backend
from unips.inference.bundle import Bundle
from unips.inference.machine import cpu_identity
from unips.inference.sampler import Sampler, SamplerInputs
from unips.storage.cache import cached

SIDE, ROUNDS = 256, 4
CLEAR_LEAD = 0.9  # of the other's time. Less would be within a short timing's noise, and not worth rounding for
LEAST_PSNR = 50.0  # as the exporter asks of half precision
TRIAL_SIDE, TRIAL_STEPS, TRIAL_BANDS = 64, 10, 4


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


def is_clearly_faster(
    bundle: Bundle, key: object, challenger: Callable[[], Backend], holder: Callable[[], Backend]
) -> bool:
    """Whether the first runs a step clearly faster. The verdict is cached, so that later runs all choose alike."""

    def time_both() -> bytes:
        calls = _step(bundle, challenger()), _step(bundle, holder())
        first, second = np.min([[_seconds(call) for call in calls] for _ in range(ROUNDS)], 0)
        return b"yes" if first < CLEAR_LEAD * second else b"no"

    return cached("races", (key, bundle.manifest["files"]["step.onnx"], cpu_identity()), time_both) == b"yes"


def _trial_inputs(sampler: Sampler) -> SamplerInputs:
    """Flat patches under a fine grain, at the sizes that the standard form gives a scene."""
    rng = np.random.default_rng(0)
    patches = rng.standard_normal((1, TRIAL_BANDS, SIDE // 8, SIDE // 8), np.float32)
    mosaic = patches.repeat(8, 2).repeat(8, 3)
    ms = np.ascontiguousarray(mosaic[..., :TRIAL_SIDE, :TRIAL_SIDE])
    detail = np.float32(0.3) * rng.standard_normal(ms[:, :1].shape, np.float32)
    gains = np.zeros_like(ms)
    gains[:, 0] = 1
    conditioning = np.concatenate([ms[:, :1] + detail, detail, gains], 1)
    return SamplerInputs(ms, conditioning, np.zeros((1, 5), np.float32), *sampler.mapping(mosaic), TRIAL_STEPS)


def agrees(bundle: Bundle, key: object, rounding: Callable[[], Backend], exact: Callable[[], Backend]) -> bool:
    """Whether the first gives nearly the second's result over a whole walk. The verdict is cached."""

    def trial() -> bytes:
        samplers = Sampler(bundle.info, rounding()), Sampler(bundle.info, exact())
        inputs = _trial_inputs(samplers[1])
        result, expected = (inputs.ms + sampler.sample(inputs)[0] for sampler in samplers)
        error = np.sqrt(np.square(result - expected).mean())
        return b"yes" if error <= np.ptp(expected) * 10 ** (-LEAST_PSNR / 20) else b"no"

    return cached("trials", (key, bundle.manifest["files"], cpu_identity()), trial) == b"yes"
