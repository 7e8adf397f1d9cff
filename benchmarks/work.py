"""How many multiply-adds a call takes, and how many this CPU can do."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels.library import library
from unips.cpu_kernels.pool import Pool
from unips.errors import BackendError
from unips.host.machine import default_threads
from unips.inference.backends.native import SINGLE_STEP, ports_of, winograd
from unips.inference.backends.native.calls import SLOTS, Argument, Chain, as_image, as_pixels
from unips.inference.backends.native.ops import Ops
from unips.inference.backends.native.program import Program
from unips.inference.bundle import Bundle


def peak_gmacs(side: int = 2048, repeats: int = 10) -> float:
    """The best rate of NumPy's fp32 matrix product on all cores, in 10⁹ multiply-adds a second."""
    matrix, marks = np.ones((side, side), np.float32), [time.perf_counter()]
    product = np.empty_like(matrix)
    for _ in range(repeats):
        np.matmul(matrix, matrix, out=product)
        marks.append(time.perf_counter())
    return side**3 / np.diff(marks).min() / 1e9


class Meter(Ops):
    """Runs a program, and keeps each kernel's seconds and the multiply-adds of its matrix products.

    `saved` are those that Winograd's convolutions spare. MiT, and ops on single values, are left out.
    """

    def __init__(self, threads: int) -> None:
        kernels = library()
        if isinstance(kernels, str):
            raise BackendError(kernels)
        super().__init__(kernels, Pool(), threads)
        self.seconds, self.work = defaultdict[str, float](float), defaultdict[str, float](float)
        self.saved = 0.0

    def call(self, kernel: str, shape: Sequence[int], chain: Chain, scratch_size: int, *arguments: Argument) -> Array:
        start = time.perf_counter()
        result = super().call(kernel, shape, chain, scratch_size, *arguments)
        self.seconds[kernel] += time.perf_counter() - start
        self.work[kernel] += shape[0] * shape[1] * sum(weights.size for _, _, weights in chain if weights is not None)
        return result

    def convolve(self, chain: Chain, x: Array, packed: Array, side: int, stride: int, measure: bool = False) -> Any:
        if packed.ndim == 3:  # The others go through `convolve_source`.
            self.work["convolve"] += packed.size * x[0, 0].size // stride**2
        return super().convolve(chain, x, packed, side, stride, measure)

    def convolve_source(
        self, chain: Chain, x: Array, packed: Array, *others: Array, source: str, side: int = 3, measure: bool = False
    ) -> Any:
        pixels = x[0, 0].size * (4 if source == "upsampled" else 1)
        done = packed.size * pixels // winograd.tile_side(side) ** 2
        self.work["winograd"] += done
        self.saved += packed[0].size * pixels * side**2 - done
        return super().convolve_source(chain, x, packed, *others, source=source, side=side, measure=measure)

    def inject(self, chain: Chain, x: Array, packed: Array, pan: Array, gains: Array) -> Array:
        self.work["inject"] += packed.size * x[0, 0].size
        return super().inject(chain, x, packed, pan, gains)

    def attention_means(self, x: Array, keys: Array, normalise: int = 0) -> tuple[Array, Array]:
        self.work["gather_pixels"] += 2 * SLOTS * x.size
        return super().attention_means(x, keys, normalise)

    def spread_context(
        self, chain: Chain, x: Array, queries: Array, means: Array, folded: Array, normalise: int = 0
    ) -> Array:
        self.work["spread_context"] += 2 * SLOTS * x.size
        return super().spread_context(chain, x, queries, means, folded, normalise)

    def attend(self, chain: Chain, queries: Array, keys: Array, values: Array) -> Array:
        self.work["attend"] += 2 * queries.size * queries[0, 0].size
        return super().attend(chain, queries, keys, values)


def metered_call(bundle: Bundle, size: int, steps: int, meter: Meter) -> Callable[[], None]:
    """The programs of one plain call on four bands, each step in full."""
    rng, runs = np.random.default_rng(0), []
    for graph, times in (("condition", 1), ("step", steps), ("decode", 1)):
        feeds = {}
        for port in bundle.ports(graph)[0]:
            values = rng.random(port.shape(1, size, 4, 4)).astype(port.numpy_type)
            handed_on = graph != "condition" and values.ndim == 4
            feeds[port.name] = as_image(as_pixels(values).copy()) if handed_on else values
        runs += [(Program(bundle.file(f"{graph}.program")), feeds)] * times

    def call() -> None:
        for program, feeds in runs:
            program.run(meter, feeds)

    return call


def metered_single_step(bundle: Bundle, size: int, meter: Meter) -> Callable[[], object]:
    """The one program that does a whole call of one step, on four bands."""
    rng, program = np.random.default_rng(0), Program(bundle.file(f"{SINGLE_STEP}.program"))
    ports = ports_of(bundle, SINGLE_STEP)[0]
    return partial(program.run, meter, {x.name: rng.random(x.shape(1, size, 4, 4), np.float32) for x in ports})


def call_gmac(bundle: Bundle, size: int, steps: int) -> tuple[float, float]:
    """For one image, in 10⁹: with direct convolutions, as the ONNX graphs have them, and with Winograd's."""
    meter = Meter(default_threads())
    metered_call(bundle, size, steps, meter)()
    done = sum(meter.work.values())
    return (done + meter.saved) / 1e9, done / 1e9
