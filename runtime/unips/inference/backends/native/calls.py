"""Calling a C kernel on one image. An image is [1,C,H,W], as in ONNX, but a view of channels-last memory."""

import ctypes
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.cpu_kernels import PANEL
from unips.cpu_kernels.pool import Pool, address, aligned
from unips.inference.backends.native.table import OPERATIONS

# The C in unips/cpu_kernels/c/ has the same constants.
BLOCK = 48  # A kernel works on so many pixels at a time.
HEADS = 4  # Attention has so many heads.
SLOTS = 128  # All the heads together have so many channels.
END = 0  # This code ends a chain.

Packed = NDArray[Any]  # These are weights from `pack`: float32, or bf16 in uint16.
# Pixelwise ops that are fused onto a kernel's result. Each is a name, an operand and packed weights. An operand that is
# a number, from 1, is the block that the chain holds under that number.
Chain = Sequence[tuple[str, Array | int | None, Packed | None]]
Argument = NDArray[Any] | int | None


class Link(NamedTuple):
    """The fields of the C struct of this name."""

    op: int | None
    operand: Array | None
    operand_step: int = 0
    held: int | None = None
    weights: Packed | None = None
    depth: int = 0
    is_bf16: bool = False
    side: int = 0


def _round_to_bf16(values: Any) -> NDArray[np.uint16]:
    """The bits of the nearest bf16 values, with ties to even."""
    words = values.astype(np.float32).view(np.uint32)
    return np.where(np.isnan(values), 0x7FC0, (words + 0x7FFF + (words >> 16 & 1)) >> 16).astype(np.uint16)


def pack(matrix: Any, bf16: bool = False) -> Packed:
    """Pack [..., depth, columns] as [..., panels, depth, PANEL], which is how the matrix product reads it.

    In bf16, each two rows of a panel are interleaved in memory. So a matrix of odd depth stays in fp32.
    """
    panels = matrix.reshape(*matrix.shape[:-1], -1, PANEL).swapaxes(-2, -3)
    if bf16 and panels.shape[-2] % 2 == 0:
        pairs = aligned(2 * panels.size).view(np.uint16).reshape(-1, PANEL, 2)
        pairs[...] = _round_to_bf16(panels).reshape(-1, 2, PANEL).swapaxes(1, 2)
        return pairs.reshape(panels.shape)
    result = aligned(4 * panels.size).view(np.float32).reshape(panels.shape)
    result[...] = panels
    return result


def as_image(pixels: Array) -> Array:
    """[H,W,C] → [1,C,H,W]."""
    return pixels.transpose(2, 0, 1)[None]


def as_pixels(image: Array) -> Array:
    """[1,C,H,W] → [H,W,C]."""
    return image[0].transpose(1, 2, 0)


def _word(x: Argument) -> int:
    """An argument as C receives it: an array's address, an integer, or 0 for None."""
    return address(x) if isinstance(x, np.ndarray) else x or 0


def _depth_and_is_bf16(packed: Packed | None) -> tuple[int, bool]:
    """What follows the address in the C struct `Weights`."""
    return (0, False) if packed is None else (packed.shape[1], packed.dtype == np.uint16)


def as_weights(packed: Packed) -> NDArray[np.intp]:
    """The C struct `Weights`. It holds only an address, so the caller must keep `packed`."""
    return np.array([address(packed), *_depth_and_is_bf16(packed)], np.intp)


class Calls:
    """Calls the kernels of a library on `threads` threads, with their results and scratch memory from a pool.

    With `bf16`, the weights that a forward op works out for itself are packed in that precision.
    """

    def __init__(self, library: ctypes.CDLL, pool: Pool, threads: int, bf16: bool = False) -> None:
        self.library, self.pool, self.threads, self.bf16 = library, pool, threads, bf16

    def _link(self, kind: str, operand: Array | int | None, weights: Packed | None, channels: int) -> Link:
        if kind == "add_scaled" and weights is not None and weights.size == 1:
            weights = np.full((1, channels), weights.item(), np.float32)
        operation = OPERATIONS[kind]
        depth, is_bf16 = _depth_and_is_bf16(weights)
        if not isinstance(operand, np.ndarray):
            return Link(operation.link, None, channels, operand, weights, depth, is_bf16)
        if operation.channel_link and operand.size <= channels:
            is_ready = operand.size == channels and operand.dtype == np.float32 and operand.flags.c_contiguous
            return Link(operation.channel_link, operand if is_ready else np.full(channels, operand.ravel(), np.float32))
        step, side = operand.shape[1], math.isqrt(depth // operand.shape[1])
        return Link(operation.link, self.pixels(operand), step, None, weights, depth, is_bf16, side)

    def call(self, kernel: str, shape: Sequence[int], chain: Chain, scratch_size: int, *arguments: Argument) -> Array:
        """Run a kernel whose result has three axes, usually [H,W,C]. Each thread gets `scratch_size` floats."""
        out, links = self.pool.empty(*shape), [self._link(*link, shape[2]) for link in chain]
        deepest, held = (max(each, default=0) for each in ([x.depth for x in links], [x.held or 0 for x in links]))
        chain_scratch_size = BLOCK * (deepest + held * shape[2])
        scratch_size += chain_scratch_size + -scratch_size % PANEL
        words = np.array([*map(_word, itertools.chain(*links)), END], np.intp)
        scratch = self.pool.empty(self.threads * scratch_size + 1)
        call = np.array(
            [_word(out), *shape, _word(words), self.threads, _word(scratch), scratch_size, chain_scratch_size], np.intp
        )
        self.run(kernel, call, *arguments)
        return out

    def run(self, function: str, *arguments: Argument) -> None:
        """Call a C function whose arguments are all integers or contiguous arrays."""
        getattr(self.library, function)(*map(ctypes.c_ssize_t, map(_word, arguments)))

    def pixels(self, x: Array) -> Array:
        """An image as contiguous [H,W,C]."""
        view = as_pixels(x)
        if view.flags.c_contiguous:
            return view
        if x.flags.c_contiguous:
            return self.call("transpose", view.shape, (), 0, x)
        return self.rearranged(view, *view.shape)

    def channels_first(self, x: Array) -> Array:
        """The same image in row-major memory."""
        if x.flags.c_contiguous:
            return x
        _, channels, height, width = x.shape
        return self.call("transpose", (1, channels, height * width), (), 0, self.pixels(x)).reshape(x.shape)

    def rearranged(self, view: Array, *shape: int) -> Array:
        """A contiguous copy of `view`, reshaped."""
        out = self.pool.empty(*shape)
        out.reshape(view.shape)[...] = view
        return out
