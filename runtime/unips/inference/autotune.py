"""Comparing two back ends for speed or for accuracy. Each verdict is cached for its kind of machine."""

import time
from collections.abc import Callable

import numpy as np

from unips.host.machine import cpu_identity
from unips.inference.backends.base import Backend
from unips.inference.bundle import PAPER, Bundle
from unips.inference.sampler import Sampler, SamplerInputs
from unips.resampling.filters import blur
from unips.storage.cache import cached

SIDE, ROUNDS = 256, 4
MAX_TIME_RATIO = 0.9  # A smaller gain would be within a short timing's noise, and not worth a lower precision.
MIN_PSNR = 50.0  # The exporter requires as many dB of half precision.
TRIAL_SIDE, TRIAL_STEPS, TRIAL_BANDS, TRIAL_RATIO = 64, 10, 4, 4


def _step(bundle: Bundle, backend: Backend) -> Callable[[], object]:
    """A function that runs the step graph once on random inputs."""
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
    bundle: Bundle, key: object, candidate: Callable[[], Backend], baseline: Callable[[], Backend]
) -> bool:
    """Whether `candidate` runs a step clearly faster. The verdict is cached, so that later runs all choose alike."""

    def time_both() -> bytes:
        calls = _step(bundle, candidate()), _step(bundle, baseline())
        first, second = np.min([[_seconds(call) for call in calls] for _ in range(ROUNDS)], 0)
        return b"yes" if first < MAX_TIME_RATIO * second else b"no"

    return cached("races", (key, bundle.manifest["files"]["step.onnx"], cpu_identity()), time_both) == b"yes"


def _trial_inputs(sampler: Sampler) -> SamplerInputs:
    """A synthetic tile of flat patches with fine noise, whose values are as large as a normalised scene's."""
    rng = np.random.default_rng(0)
    patches = rng.standard_normal((1, TRIAL_BANDS, SIDE // 8, SIDE // 8), np.float32)
    mosaic = patches.repeat(8, 2).repeat(8, 3)
    ms, optics = np.ascontiguousarray(mosaic[..., :TRIAL_SIDE, :TRIAL_SIDE]), np.zeros((1, 5), np.float32)
    if sampler.info.family == PAPER:
        ms = (0.3 + 0.1 * ms).clip(0, 1)
        pan = ms.mean(1, keepdims=True) + np.float32(0.03) * rng.standard_normal(ms[:, :1].shape, np.float32)
        return SamplerInputs(ms, pan, optics, *sampler.mapping(np.concatenate([pan, ms], 1)), TRIAL_STEPS)
    if sampler.info.inputs_version > 1:  # Such a model reads only high-pass images.
        ms = ms - blur(ms[0], TRIAL_RATIO)
    detail = np.float32(0.3) * rng.standard_normal(ms[:, :1].shape, np.float32)
    gains = np.zeros_like(ms)
    gains[:, 0] = 1
    conditioning = np.concatenate([ms[:, :1] + detail, detail, gains], 1)
    return SamplerInputs(ms, conditioning, optics, *sampler.mapping(mosaic), TRIAL_STEPS)


def agrees(bundle: Bundle, key: object, candidate: Callable[[], Backend], reference: Callable[[], Backend]) -> bool:
    """Whether `candidate` comes within MIN_PSNR of `reference` over a whole sampling run. The verdict is cached."""

    def trial() -> bytes:
        samplers = Sampler(bundle.info, candidate()), Sampler(bundle.info, reference())
        inputs = _trial_inputs(samplers[1])
        result, expected = (inputs.ms + sampler.sample(inputs)[0] for sampler in samplers)
        error = np.sqrt(np.square(result - expected).mean())
        return b"yes" if error <= np.ptp(expected) * 10 ** (-MIN_PSNR / 20) else b"no"

    return cached("trials", (key, bundle.manifest["files"], cpu_identity()), trial) == b"yes"
