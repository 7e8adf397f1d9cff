"""Differentiable ops: each writes its forward pass, and records how to write its backward one."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from torch import nn

from unips_export.onnx.weights import Weights, weights
from unips_export.onnx.writer import Value, native_form


def _undo_stride(gradient: Value, weight: Weights) -> Value:
    """The backward pass of a convolution of stride 2, with one small kernel for each position in a 2×2 cell.

    OpenVINO 2026.5 gets the equivalent ConvTranspose wrong.
    """
    size = weight.shape[-1]
    padded = np.pad(weight, ((0, 0), (0, 0), (0, 5 - size), (0, 5 - size))).swapaxes(0, 1)
    taps = np.array([[3, 1, 4], [4, 2, 0]])  # for an even and an odd pixel. Taps past the filter's end are zeros
    kernels = np.concatenate([padded[:, :, rows][..., columns] for rows in taps for columns in taps])
    if size == 3 and gradient.graph.kernels != "native":  # The native convolutions need filters of an odd size.
        cells = gradient.op("Conv", kernels[..., 1:, 1:], kernel_shape=[2, 2], pads=[0, 0, 1, 1])
    else:
        cells = convolve(gradient, kernels)
    return cells.op("DepthToSpace", blocksize=2)


def convolve_backward(gradient: Value, weight: Weights) -> Value:
    """The gradient of the input of a convolution of stride 1."""
    return convolve(gradient, weight.swapaxes(0, 1)[..., ::-1, ::-1])


def convolve(x: Value, weight: Weights, bias: Weights | None = None, stride: int = 1) -> Value:
    """A convolution that keeps the size, or a 3×3 or 4×4 one that halves an even size."""
    size = weight.shape[-1]
    window: dict[str, Any] = {"kernel_shape": [size] * 2, "pads": [(size - 1) // 2] * 4, "strides": [stride] * 2}
    back = convolve_backward if stride == 1 else _undo_stride
    result = x.op("Conv", weight, *([] if bias is None else [bias]), **window)
    if bias is not None and x.graph.has_plugins:
        result.unbiased = x.op("Conv", weight, **window), bias
    return x.graph.record(result, (x, lambda g: back(g, weight)))


def convolve_parts(parts: Sequence[Value], pieces: Sequence[Weights], bias: Weights | None = None) -> Value:
    """The convolution of `parts` as if concatenated, given each one's piece of the weights."""
    biases = [bias] + [None] * (len(parts) - 1)
    return reduce(add, map(convolve, parts, pieces, biases))


def linear(x: Value, layer: nn.Module) -> Value:
    """A linear layer. Only the time and MiT's tokens pass here, so it has no backward pass."""
    weight, bias = weights(layer)
    return x @ weight.T if bias is None else x @ weight.T + bias


def add(a: Value, b: Value) -> Value:
    """Only an operand of the result's full shape may carry a gradient. The same holds for `multiply`."""
    return a.graph.record(a + b, (a, lambda g: g), (b, lambda g: g))


def subtract(a: Value, fixed: Value) -> Value:
    return a.graph.record(a - fixed, (a, lambda g: g))


def multiply(a: Value, b: Value) -> Value:
    return a.graph.record(a * b, (a, lambda g: g * b), (b, lambda g: g * a))


def tanh(x: Value) -> Value:
    y = x.op("Tanh")
    return x.graph.record(y, (x, lambda g: g * (y * y * -1 + 1)))


def clamp(x: Value) -> Value:
    """Limit `x` to ±1."""
    y = x.op("Clip", -1, 1)
    return x.graph.record(y, (x, lambda g: g * y.compare("Equal", x))).replaced_by("clamp", x)


def silu(x: Value) -> Value:
    def back(g: Value) -> Value:
        # The sigmoid is computed again, since sharing the forward one would stop engines from fusing x·σ(x).
        complement = (x * -1).op("Sigmoid")
        return g * (complement * -1 + 1) * (x * complement + 1)

    return x.graph.record(x * x.op("Sigmoid"), (x, back)).replaced_by("silu", x)


def gelu(x: Value) -> Value:
    def back(g: Value) -> Value:
        clipped = x.op("Clip", -10, 10)  # unclipped, its square could overflow fp16
        density = (clipped * clipped * -0.5).op("Exp") * (1 / math.sqrt(2 * math.pi))
        return g * ((x * math.sqrt(0.5)).op("Erf") * 0.5 + 0.5 + x * density)

    return x.graph.record(x * ((x / math.sqrt(2)).op("Erf") + 1) * 0.5, (x, back)).replaced_by("gelu", x)


def softmax(x: Value, axis: int) -> Value:
    y = x.op("Softmax", axis=axis)
    return x.graph.record(y, (x, lambda g: y * (g - (g * y).along("ReduceSum", [axis]))))


def transpose(x: Value, *order: int) -> Value:
    undo = np.argsort(order).tolist()
    return x.graph.record(x.op("Transpose", perm=order), (x, lambda g: g.op("Transpose", perm=undo)))


def flip(x: Value, rank: int) -> Value:
    """Swap the last two axes."""
    return transpose(x, *range(rank - 2), rank - 1, rank - 2)


def reshape(x: Value, shape: Sequence[int] | Value) -> Value:
    """As in ONNX, a 0 keeps the size of that axis."""
    y = x.op("Reshape", shape) if isinstance(shape, Value) else x.along("Reshape", shape)
    return x.graph.record(y, (x, lambda g: g.op("Reshape", x.shape())))


def matmul(a: Value, b: Value | Weights, rank: int, flip_a: bool = False, flip_b: bool = False) -> Value:
    """A product of two values of this rank, or of one with constant weights. Either value may be transposed first.

    Engines fold a transpose into the product that follows it. So each gradient is written to end in a product.
    """
    if not isinstance(b, Value):
        return a.graph.record(a @ b, (a, lambda g: g @ b.swapaxes(-1, -2)))

    def side(x: Value, flipped: bool) -> Value:
        return flip(x, rank) if flipped else x

    return a.graph.record(
        side(a, flip_a) @ side(b, flip_b),
        (a, lambda g: side(b, flip_b) @ flip(g, rank) if flip_a else g @ side(b, not flip_b)),
        (b, lambda g: flip(g, rank) @ side(a, flip_a) if flip_b else side(a, not flip_a) @ g),
    )


def unshuffle(x: Value, cell: int) -> Value:
    """Move each cell's pixels into channels, in ONNX's order: see `nano.rewrites.onnx_cell_order`."""
    if cell == 1:
        return x
    return x.graph.record(x.op("SpaceToDepth", blocksize=cell), (x, lambda g: g.op("DepthToSpace", blocksize=cell)))


def shuffle(x: Value, cell: int) -> Value:
    """The inverse of `unshuffle`."""
    if cell == 1:
        return x
    return x.graph.record(x.op("DepthToSpace", blocksize=cell), (x, lambda g: g.op("SpaceToDepth", blocksize=cell)))


def _like(flat: Value, image: Value) -> Value:
    """[N,C,H·W] → [N,C,H,W]."""
    return reshape(flat, flat.shape(end=2).op("Concat", image.shape(start=2), axis=0))


def mix(x: Value, matrix: Value) -> Value:
    """Multiply each pixel of [N,B,H,W], as a row, by [N,B,C]."""
    return _like(matmul(matrix, reshape(x, [0, 0, -1]), 3, flip_a=True), x)


def _native_mix_cells(cells: Value, folded: Value, cell: int, out: int) -> Value:
    return cells.op("Conv", folded.fused("pack_cells", cell=cell), kernel_shape=[1, 1], strides=[1, 1])


@native_form(_native_mix_cells)
def _mix_cells(cells: Value, folded: Value, cell: int, out: int) -> Value:
    """Multiply the unshuffled bands by [N,B,cell²·out], which has a matrix for each position in a cell."""
    by_position = transpose(reshape(folded, [0, 0, cell * cell, out]), 0, 2, 1, 3)
    return mix(cells, reshape(by_position, [0, -1, out]))


def from_bands(cells: Value, mapping: Value, weight: Weights, cell: int) -> Value:
    """A 1×1 convolution of the unshuffled latent, straight from the unshuffled bands. It has no backward pass.

    `mapping` is [N,B,C]. It is folded into `weight`, [out,cells·C], so the latent itself is never made.
    """
    positions, out = cell * cell, len(weight)
    folded = mapping @ weight.reshape(out, positions, -1).transpose(2, 1, 0).reshape(-1, positions * out)
    return _mix_cells(cells, folded, cell, out)


def to_bands(cells: Value, matrix: Value, depth: int, cell: int) -> Value:
    """Shuffle, and multiply each pixel by [N,depth,B]."""

    def back(g: Value) -> Value:
        return from_bands(unshuffle(g, cell), flip(matrix, 3), np.eye(depth * cell * cell), cell)

    return mix(shuffle(cells, cell), matrix).replaced_by("to_bands", cells, matrix, backward=back, cell=cell)


def halve(x: Value) -> Value:
    """Average each 2×2 cell. Only the PAN and gradients pass here, so it has no backward pass."""
    return x.op("AveragePool", kernel_shape=[2, 2], strides=[2, 2])


def upsample(x: Value) -> Value:
    """Nearest-neighbour upsampling by 2."""
    no_region, scales = Value(x.graph, "", x.dtype), x.graph.constant([1, 1, 2, 2], np.float32)
    y = x.op("Resize", no_region, scales, coordinate_transformation_mode="asymmetric", nearest_mode="floor")
    return x.graph.record(y, (x, lambda g: halve(g) * 4))
