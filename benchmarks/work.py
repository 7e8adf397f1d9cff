"""How many multiply-adds a call takes, and how many this CPU can do."""

import time
from collections.abc import Sequence

import numpy as np

from unips.arrays import Array
from unips.inference.backends.native import winograd
from unips.inference.backends.native.ops import SLOTS, Chain, Ops
from unips.inference.backends.native.pool import Pool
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


class _Counter(Ops):
    """Counts a program's matrix products in place of running them. MiT, and ops on single values, are left out."""

    def __init__(self) -> None:
        self.pool, self.direct, self.saved = Pool(), 0, 0.0

    def _call(self, kernel: str, shape: Sequence[int], chain: Chain, *_: object) -> Array:
        self.direct += shape[0] * shape[1] * sum(weights.size for _, _, weights in chain if weights is not None)
        return np.ones(shape, np.float32).transpose(2, 0, 1)[None]

    def convolve(self, chain: Chain, x: Array, packed: Array, side: int, stride: int) -> Array:
        result = super().convolve(chain, x, packed, side, stride)
        self.direct += (direct := result.size * x.shape[1] * side**2)
        if packed.ndim == 4:
            self.saved += direct - packed.size * result[0, 0].size / winograd.tile_side(side) ** 2
        return result

    def linear_attention(self, chain: Chain, x: Array, *weights: Array) -> Array:
        self.direct += 4 * SLOTS * x.size
        return self.copy(chain, x)

    def attend(self, chain: Chain, queries: Array, *others: Array) -> Array:
        self.direct += 2 * queries.size * queries[0, 0].size
        return self.copy(chain, queries)


def call_gmac(bundle: Bundle, size: int, steps: int) -> tuple[float, float]:
    """For one image, in 10⁹: with direct convolutions, as the ONNX graphs have them, and with Winograd's."""
    direct = saved = 0.0
    for graph, times in (("condition", 1), ("step", steps), ("decode", 1)):
        counter, ports = _Counter(), bundle.ports(graph)[0]
        feeds = {port.name: np.ones(port.shape(1, size, 4, 4), port.numpy_type) for port in ports}
        Program(bundle.file(f"{graph}.program")).run(counter, feeds)
        direct, saved = direct + times * counter.direct, saved + times * counter.saved
    return direct / 1e9, (direct - saved) / 1e9
