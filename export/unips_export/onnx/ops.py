"""Differentiable ops: each writes its forward pass, and records how to write its backward one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips_export.onnx.writer import Value, native_form

Weights = NDArray[np.float64]


def convolve(x: Value, weight: Weights, bias: Weights | None = None, stride: int = 1) -> Value:
    """A convolution that keeps the size, or a 3×3 one that halves an even size."""
    size = weight.shape[-1]
    window: dict[str, Any] = {"kernel_shape": [size] * 2, "pads": [size // 2] * 4, "strides": [stride] * 2}

    def back(g: Value) -> Value:
        if stride == 1:
            return g.op("Conv", weight.swapaxes(0, 1)[..., ::-1, ::-1], **window)
        # One 2×2 kernel for each position in a cell. OpenVINO 2026.5 gets the equivalent ConvTranspose wrong.
        taps, padded = np.array([[1, 3], [2, 0]]), np.pad(weight, ((0, 0), (0, 0), (0, 1), (0, 1))).swapaxes(0, 1)
        kernels = np.concatenate([padded[:, :, rows][..., columns] for rows in taps for columns in taps])
        if g.graph.kernels == "native":  # the native convolutions need filters of an odd size
            cells = convolve(g, np.pad(kernels, ((0, 0), (0, 0), (1, 0), (1, 0))))
        else:
            cells = g.op("Conv", kernels, kernel_shape=[2, 2], pads=[0, 0, 1, 1])
        return cells.op("DepthToSpace", blocksize=2)

    return x.graph.record(x.op("Conv", weight, *([] if bias is None else [bias]), **window), (x, back))


def add(a: Value, b: Value) -> Value:
    """Only an operand of the result's full shape may carry a gradient. The same holds for `multiply`."""
    return a.graph.record(a + b, (a, lambda g: g), (b, lambda g: g))


def multiply(a: Value, b: Value) -> Value:
    return a.graph.record(a * b, (a, lambda g: g * b), (b, lambda g: g * a))


def tanh(x: Value) -> Value:
    y = x.op("Tanh")
    return x.graph.record(y, (x, lambda g: g * (y * y * -1 + 1)))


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


def gather_pixels(scores: Value, pixels: Value) -> Value:
    """Means of [N,P,D] under the softmax of `scores` [N,K,P], giving [N,K,D]."""
    probabilities = scores.op("Softmax", axis=2)
    means = probabilities @ pixels

    def back(g: Value) -> Value:
        # A softmax's backward pass needs a sum over the pixels, which the means already hold.
        return probabilities * (g @ flip(pixels, 3) - (g * means).along("ReduceSum", [2]))

    return scores.graph.record(means, (scores, back), (pixels, lambda g: flip(probabilities, 3) @ g))


def unshuffle(x: Value, cell: int) -> Value:
    """Move each cell's pixels into channels, in ONNX's order: see `rewrites.onnx_cell_order`."""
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


def _native_group_norm(x: Value, groups: int, channels: int, scale: Value, shift: Value, epsilon: float) -> Value:
    gain, offset, mean, inverse_sigma = x.fused_many(4, "norm_statistics", scale, shift, groups=groups, epsilon=epsilon)

    def back(g: Value) -> Value:
        x_factor, constant = g.fused_many(2, "norm_backward", x, gain, mean, inverse_sigma, groups=groups)
        return (g * gain).fused("add_scaled", x, x_factor) + constant

    return x.graph.record(x * gain + offset, (x, back))


@native_form(_native_group_norm)
def group_norm(x: Value, groups: int, channels: int, scale: Value, shift: Value, epsilon: float) -> Value:
    """Normalise, then apply `scale` and `shift`, each [N or 1, channels, 1, 1].

    Statistics are taken for each channel and then pooled, so the image keeps the layout that the
    engine's convolutions like. ONNX's own norm would have it rearranged twice.
    """
    size = channels // groups

    def pool(statistic: Value) -> Value:
        pooled = statistic.along("Reshape", [0, groups, size]).along("ReduceMean", [2])
        return pooled.along("Expand", [1, 1, size]).along("Reshape", [0, channels, 1, 1])

    def group_mean(image: Value) -> Value:
        return pool(image.op("GlobalAveragePool"))

    # Both moments only read the image, so no tensor of its size is written before the result.
    mean, length = group_mean(x), x.along("ReduceL2", [2, 3])
    mean_square = pool(length * length) / x.shape(start=2).cast(np.float32).op("ReduceProd")
    inverse_sigma = ((mean_square - mean * mean).op("Relu") + epsilon).op("Sqrt").op("Reciprocal")
    gain = inverse_sigma * scale

    def back(g: Value) -> Value:
        gradient_mean = g.op("GlobalAveragePool") * gain
        x_factor = pool((g * x).op("GlobalAveragePool") * gain - gradient_mean * mean) * inverse_sigma * inverse_sigma
        return g * gain - x * x_factor + (mean * x_factor - pool(gradient_mean))

    return x.graph.record(x * gain + (shift - mean * gain), (x, back))
