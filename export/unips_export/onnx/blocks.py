"""The UNet's blocks as graph ops, with the rewrites applied. Each takes a module of the PyTorch reference."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
from torch import nn

from unips_export.onnx import ops
from unips_export.onnx.ops import Weights
from unips_export.onnx.rewrites import fold_attention, split_inputs, weights
from unips_export.onnx.writer import Value, native_form
from unips_model.layers import BETA, HEAD_WIDTH, HEADS, Interaction, LinearAttention, ResidualBlock, SelfAttention


def convolve_parts(parts: Sequence[Value], pieces: Sequence[Weights], bias: Weights | None = None) -> Value:
    """The convolution of `parts` as if concatenated, given each one's piece of the weights."""
    biases = [bias] + [None] * (len(parts) - 1)
    return reduce(ops.add, map(ops.convolve, parts, pieces, biases))


def linear(x: Value, layer: nn.Module) -> Value:
    weight, bias = weights(layer)
    return x @ weight.T if bias is None else x @ weight.T + bias


def normalise(x: Value, norm: nn.Module, film: nn.Linear | None = None, time: Value | None = None) -> Value:
    """A norm and the time's scale and shift, merged into one pass. Either may be absent."""
    modulation = None
    if film is not None and time is not None:
        (scale, shift), (scale_bias, shift_bias) = (np.split(w, 2) for w in weights(film) if w is not None)
        modulation = [
            (time @ w.T + b).along("Unsqueeze", [2, 3]) for w, b in ((scale, scale_bias + 1), (shift, shift_bias))
        ]
    if not isinstance(norm, nn.GroupNorm):
        if modulation is None:
            return x
        return ops.add(ops.multiply(x, modulation[0]), modulation[1])
    gain, offset = (x.graph.constant(w[None, :, None, None], np.float32) for w in weights(norm) if w is not None)
    if modulation is not None:
        gain, offset = gain * modulation[0], offset * modulation[0] + modulation[1]
    return ops.group_norm(x, norm.num_groups, norm.num_channels, gain, offset, norm.eps)


def residual_branch(first: Value, block: ResidualBlock, time: Value | None) -> Value:
    """The rest of a residual block's branch, from the result of its first convolution."""
    return layer(ops.silu(normalise(first, block.norm, block.film, time)), block.second)


def residual(parts: Sequence[Value], block: ResidualBlock, time: Value | None = None) -> Value:
    """A residual block on one image, or on features and their skip connection."""
    first, bias = weights(block.first)
    widths = [len(first)] * (len(parts) - 1)
    branch = residual_branch(convolve_parts(parts, split_inputs(first, *widths), bias), block, time)
    if isinstance(block.skip, nn.Identity):
        return ops.add(branch, parts[0])
    skip, bias = weights(block.skip)
    return ops.add(convolve_parts(parts, split_inputs(skip, *widths), bias), branch)


def _pixels(x: Value, width: int) -> Value:
    """[N,width,H,W] → [N,H·W,width]."""
    return ops.reshape(ops.transpose(x, 0, 2, 3, 1), [0, -1, width])


def _image(pixels: Value, like: Value) -> Value:
    """[N,H·W,C] → [N,C,H,W], which is the shape of `like`."""
    shape = like.shape().along("Gather", [0, 2, 3, 1])
    return ops.transpose(ops.reshape(pixels, shape), 0, 3, 1, 2)


def _native_linear_attention(x: Value, attention: LinearAttention) -> Value:
    folded = fold_attention(attention)
    keys, queries = weights(attention.key)[0], weights(attention.query)[0]
    means, log_totals = x.fused_many(2, "attention_means", keys)

    def back(g: Value) -> Value:
        return g.fused("linear_attention_backward", x, keys[..., 0, 0], queries[..., 0, 0], folded, means, log_totals)

    attended = x.fused("spread_context", queries, means, folded) + np.asarray(weights(attention.out)[1])
    return ops.add(x.graph.record(attended, (x, back)), x)


def _native_self_attention(x: Value, attention: SelfAttention) -> Value:
    queries = ops.convolve(x, weights(attention.query)[0] * HEAD_WIDTH**-0.5)
    keys, values = layer(x, attention.key), layer(x, attention.value)

    @cache
    def gradients(g: Value) -> list[Value]:
        return g.fused_many(3, "attend_backward", queries, keys, values)

    sources = (
        (queries, lambda g: gradients(g)[0]),
        (keys, lambda g: gradients(g)[1]),
        (values, lambda g: gradients(g)[2]),
    )
    return ops.add(layer(x.graph.record(queries.fused("attend", keys, values), *sources), attention.out), x)


@native_form(_native_linear_attention)
def linear_attention(x: Value, attention: LinearAttention) -> Value:
    """`x` plus its linear attention, with the value and output projections merged."""
    folded, graph = fold_attention(attention), x.graph
    width, slots = folded.shape[-1], HEADS * HEAD_WIDTH
    pixels = _pixels(x, width)

    def scores(part: nn.Module) -> Value:
        """[N,128,H·W]. With the pixels last, both softmaxes run along whole vectors."""
        return ops.matmul(graph.constant(weights(part)[0][None, ..., 0, 0], x.dtype), pixels, 3, flip_b=True)

    context = ops.gather_pixels(scores(attention.key), pixels)
    context = ops.matmul(ops.reshape(context, [0, HEADS, HEAD_WIDTH, width]), folded, 4)
    # Each head's queries sum to 1, so the output's bias can be added to the context instead.
    bias = graph.constant(np.asarray(weights(attention.out)[1]) / HEADS, np.float32)
    context = ops.add(ops.reshape(context, [0, slots, width]), bias)
    queries = ops.softmax(ops.reshape(scores(attention.query), [0, HEADS, HEAD_WIDTH, -1]), 2)
    return _image(ops.add(ops.matmul(ops.reshape(queries, [0, slots, -1]), context, 3, flip_a=True), pixels), x)


@native_form(_native_self_attention)
def self_attention(x: Value, attention: SelfAttention) -> Value:
    """`x` plus its full attention."""
    out, bias = weights(attention.out)
    pixels = _pixels(x, len(out))

    def heads(part: nn.Module, scale: float = 1) -> Value:
        projected = ops.matmul(pixels, weights(part)[0][..., 0, 0].T * scale, 3)
        return ops.transpose(ops.reshape(projected, [0, 0, HEADS, HEAD_WIDTH]), 0, 2, 1, 3)

    scores = ops.matmul(heads(attention.query, HEAD_WIDTH**-0.5), heads(attention.key), 4, flip_b=True)
    attended = ops.transpose(ops.matmul(ops.softmax(scores, 3), heads(attention.value), 4), 0, 2, 1, 3)
    attended = ops.matmul(ops.reshape(attended, [0, 0, HEADS * HEAD_WIDTH]), out[..., 0, 0].T, 3)
    return _image(ops.add(ops.add(attended, x.graph.constant(np.asarray(bias), x.dtype)), pixels), x)


def _native_interaction(a: Value, w: Value, block: Interaction) -> Value:
    weight, bias = weights(block.project)
    u_weight, _, *series_weights = np.split(weight.swapaxes(0, 1), 4)
    transposed = np.concatenate([u_weight, *series_weights])
    result = a.fused("interaction", w, weight) + np.asarray(bias)
    return a.graph.record(result, (a, lambda g: g.fused("interaction_backward", a, w, transposed)))


@native_form(_native_interaction)
def interaction(a: Value, w: Value, block: Interaction) -> Value:
    """The interaction block. `w` is tanh of the PAN's features, which is computed once, outside the loop."""
    weight, bias = weights(block.project)
    if a.graph.kernels == "tensorrt":
        graph, width = a.graph, len(weight)
        inputs = [a, w, graph.constant(weight[..., 0, 0], a.dtype)]
        (fused,) = graph.plugin("interaction", [*inputs, graph.constant(np.asarray(bias), a.dtype)], width)
        return graph.record(fused, (a, lambda g: graph.plugin("interaction_backward", [g, *inputs], width)[0]))
    u = ops.tanh(a)
    exponential = (u * w).op("Exp")
    geometric = (u * w * -BETA + 1).op("Reciprocal")
    a.graph.record(exponential, (u, lambda g: g * exponential * w))
    a.graph.record(geometric, (u, lambda g: g * geometric * geometric * w * BETA))
    return convolve_parts([u, w, exponential, geometric], np.split(weight, 4, axis=1), bias)


def upsample(x: Value, convolution: nn.Module) -> Value:
    """Nearest upsampling and the convolution after it. A 1×1 one goes first, on a quarter of the pixels."""
    weight, bias = weights(convolution)
    if weight.shape[-1] == 1:
        return ops.upsample(ops.convolve(x, weight, bias))
    return ops.convolve(ops.upsample(x), weight, bias)


def layer(x: Value, module: nn.Module) -> Value:
    """Any of the reference's modules that take one image and no time."""
    match module:
        case nn.Sequential():
            return reduce(layer, module, x)
        case nn.Conv2d():
            return ops.convolve(x, *weights(module), stride=module.stride[0])
        case nn.GroupNorm() | nn.Identity():
            return normalise(x, module)
        case nn.SiLU():
            return ops.silu(x)
        case nn.GELU():
            return ops.gelu(x)
        case ResidualBlock():
            return residual([x], module)
        case LinearAttention():
            return linear_attention(x, module)
        case SelfAttention():
            return self_attention(x, module)
    raise TypeError(f"no graph ops for {type(module).__name__}")
