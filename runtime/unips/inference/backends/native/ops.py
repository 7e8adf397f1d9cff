"""The ops of a program, on one image. An image is [1,C,H,W], as in ONNX, but a view of channels-last memory."""

import ctypes
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.inference.backends.native import winograd
from unips.inference.backends.native.pool import Pool, aligned

# These mirror the C in kernels/.
PANEL, BLOCK, HEADS, SLOTS = 16, 48, 4, 128
LINKS = {"Add": 1, "Mul": 2, "silu": 5, "gelu": 6, "Tanh": 7, "project": 8, "add_projected": 9, "interaction": 10}
BY_CHANNEL = 2  # added to the code of an op whose operand is one value for each channel
MOMENTS_RUN, GATHER_RUN = 512, 32 * BLOCK  # pixels summed in fp32, before the sums go on in fp64
_PROCESS = os.getpid()

Chain = Sequence[tuple[str, Array | None, Array | None]]  # each op, with its operand and its packed weights


def pack(matrix: Any) -> Array:
    """[..., depth, columns] → the panels that the product reads."""
    panels = matrix.reshape(*matrix.shape[:-1], -1, PANEL).swapaxes(-2, -3)
    result = aligned(4 * panels.size).view(np.float32).reshape(panels.shape)
    result[...] = panels
    return result


def uses_winograd(weight: Array, stride: int) -> bool:
    return weight.shape[-1] in winograd.POINTS and stride == 1 and weight.shape[1] % PANEL == 0


def pack_convolution(weight: Array, stride: int = 1) -> Array:
    if uses_winograd(weight, stride):
        return pack(winograd.lift(weight))
    return pack(weight.transpose(2, 3, 1, 0).reshape(-1, len(weight)))


def is_zero(x: Array) -> bool:
    """Whether this is one zero, broadcast, as a walk's first state is."""
    return x.ndim == 4 and not any(x.strides[1:]) and not x.flat[0]


def _word(x: NDArray[Any] | int | None) -> int:
    return x.__array_interface__["data"][0] if isinstance(x, np.ndarray) else x or 0


class Ops:
    def __init__(self, library: ctypes.CDLL, pool: Pool, threads: int) -> None:
        self.library, self.pool, self.threads = library, pool, threads

    def _call(
        self, kernel: str, shape: Sequence[int], chain: Chain, room: int, *arguments: Array | int | None
    ) -> Array:
        """Run a kernel whose result is [H,W,C], with `room` floats of scratch for each thread."""
        out, links, alive = self.pool.empty(*shape), [], []
        for kind, operand, weights in chain:
            if kind == "Add" and operand is not None and is_zero(operand):
                continue
            by_channel = weights is None and operand is not None and operand.size <= shape[2]
            if operand is not None:
                operand = np.full(shape[2], operand.ravel(), np.float32) if by_channel else self.pixels(operand)
                alive.append(operand)
            depth = 0 if weights is None else weights.shape[1]
            links += [LINKS[kind] + BY_CHANNEL * by_channel, _word(operand), _word(weights), depth]
        # OpenMP's threads do not survive a fork, and the child would wait for them for ever.
        threads = self.threads if os.getpid() == _PROCESS else 1
        spare = 4 * BLOCK * shape[2] * any(links[3::4])
        room += spare + -room % PANEL
        ended, scratch = np.array([*links, 0], np.intp), self.pool.empty(threads * room + 1)
        job = np.array([_word(out), *shape, _word(ended), threads, _word(scratch), room, spare], np.intp)
        getattr(self.library, kernel)(*(ctypes.c_ssize_t(_word(x)) for x in (job, *arguments)))
        return out.transpose(2, 0, 1)[None]

    def pixels(self, x: Array) -> Array:
        """An image as contiguous [H,W,C]."""
        view = x[0].transpose(1, 2, 0)
        if view.flags.c_contiguous:
            return view
        if x.flags.c_contiguous:
            return self._call("transpose", view.shape, (), 0, x)[0].transpose(1, 2, 0)
        return self._rearranged(view, *view.shape)[0].transpose(1, 2, 0)

    def channels_first(self, x: Array) -> Array:
        """The same image in row-major memory."""
        _, channels, height, width = x.shape
        flipped = self._call("transpose", (1, channels, height * width), (), 0, self.pixels(x))
        return flipped[0].transpose(1, 2, 0).reshape(x.shape)

    def _rearranged(self, view: Array, *shape: int) -> Array:
        out = self.pool.empty(*shape)
        out.reshape(view.shape)[...] = view
        return out.transpose(2, 0, 1)[None]

    def copy(self, chain: Chain, x: Array) -> Array:
        """The chain alone. On the zeros of a walk's first step, its first op is free."""
        if chain and is_zero(x):
            (kind, operand, _), *rest = chain
            if kind == "Mul" or (kind == "Add" and operand is not None and operand.shape == x.shape):
                start = x if kind == "Mul" or operand is None else operand
                return self.copy(rest, start) if rest else start
        return self._call("copy", (*x.shape[2:], x.shape[1]), chain, 0, None if is_zero(x) else self.pixels(x))

    def convolve(self, chain: Chain, x: Array, packed: Array, side: int, stride: int) -> Array:
        depth, channels = x.shape[1], packed.shape[-3] * PANEL
        shape = x.shape[2] // stride, x.shape[3] // stride, channels
        if is_zero(x):
            return self.copy(chain, np.broadcast_to(np.float32(0), (1, channels, *shape[:2])))
        if packed.ndim == 3:
            return self._call(
                "convolve", shape, chain, BLOCK * side * side * depth, self.pixels(x), depth, packed, side, stride
            )
        # Tiles in one product. Wide weights do not stay in the cache, so each reading of them must serve more.
        group = 12 if depth * channels <= 48 * 48 else 24
        room = len(packed) * (group * (depth + channels) + 2 * PANEL + depth)
        return self._call(f"winograd_{side}", shape, chain, room, self.pixels(x), depth, packed, group)

    def norm_factors(self, x: Array, scale: Array, shift: Array, groups: int, epsilon: float) -> tuple[Array, Array]:
        """The gain and the offset of each channel that carry out a group norm."""
        channels, count = x.shape[1], x[0, 0].size
        shape = -(-count // MOMENTS_RUN), 1, 2 * channels
        sums = self._call("moments", shape, (), 0, self.pixels(x), count, MOMENTS_RUN).sum(2, np.float64)
        level, power = sums.reshape(2, groups, -1).sum(2, keepdims=True) * (groups / (count * channels))
        gain = scale.reshape(groups, -1) / np.sqrt(np.maximum(power - level * level, 0) + epsilon)
        offset = shift.reshape(groups, -1) - level * gain
        return gain.astype(np.float32).reshape(1, -1, 1, 1), offset.astype(np.float32).reshape(1, -1, 1, 1)

    def linear_attention(self, chain: Chain, x: Array, keys: Array, queries: Array, folded: Array) -> Array:
        pixels, width, count = self.pixels(x), x.shape[1], x[0, 0].size
        shape = -(-count // GATHER_RUN), 2 + width, SLOTS
        runs = self._call("gather_pixels", shape, (), BLOCK * SLOTS, pixels, width, keys, count, GATHER_RUN)
        runs = runs[0].transpose(1, 2, 0)
        sums = np.einsum("rs,rds->sd", np.exp(runs[:, 0] - runs[:, 0].max(0)), runs[:, 1:], dtype=np.float64)
        context = (sums[:, 1:] / sums[:, :1]).reshape(HEADS, -1, width) @ folded
        return self._call(
            "spread_context", pixels.shape, chain, BLOCK * SLOTS, pixels, queries, pack(context.reshape(SLOTS, width))
        )

    def attend(self, chain: Chain, queries: Array, keys: Array, values: Array) -> Array:
        count = queries[0, 0].size
        padding, pixels = ((0, -count % PANEL), (0, 0), (0, 0)), self.pixels(queries)
        keys, values = (np.pad(self.pixels(x).reshape(count, HEADS, -1), padding) for x in (keys, values))
        factors = pack(keys.transpose(1, 2, 0)), pack(values.swapaxes(0, 1))
        return self._call("attend", pixels.shape, chain, BLOCK * (len(keys) + PANEL), pixels, *factors, len(keys))

    def unshuffle(self, x: Array, blocksize: int) -> Array:
        _, channels, height, width = x.shape
        cells = x[0].transpose(1, 2, 0).reshape(height // blocksize, blocksize, width // blocksize, blocksize, channels)
        return self._rearranged(cells.swapaxes(1, 2), height // blocksize, width // blocksize, channels * blocksize**2)

    def shuffle(self, x: Array, blocksize: int) -> Array:
        _, channels, height, width = x.shape
        cells = self.pixels(x).reshape(height, width, blocksize, blocksize, -1)
        return self._rearranged(cells.swapaxes(1, 2), height * blocksize, width * blocksize, channels // blocksize**2)

    def double(self, x: Array) -> Array:
        _, channels, height, width = x.shape
        cells = np.broadcast_to(self.pixels(x)[:, None, :, None], (height, 2, width, 2, channels))
        return self._rearranged(cells, 2 * height, 2 * width, channels)

    def halve(self, x: Array) -> Array:
        rows = x[:, :, ::2] + x[:, :, 1::2]
        return (rows[..., ::2] + rows[..., 1::2]) * np.float32(0.25)


# On the time's embedding, which is tiny.
SMALL_OPS: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Mul": np.multiply,
    "MatMul": np.matmul,
    "Gather": lambda table, indices: table[indices],
    "Squeeze": lambda x, axes: x.squeeze(tuple(axes)),
    "Unsqueeze": lambda x, axes: x.reshape(*x.shape, *[1] * len(axes)),
    "Identity": lambda x: x,
}
