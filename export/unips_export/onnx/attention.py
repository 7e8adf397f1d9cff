"""Linear and full attention between an image's pixels, as differentiable ops."""

from functools import cache
from typing import NamedTuple

import numpy as np

from unips_export.onnx import ops
from unips_export.onnx.norms import channel_norm
from unips_export.onnx.weights import Weights
from unips_export.onnx.writer import Value, native_form
from unips_model.heads import HEAD_WIDTH, HEADS

SLOTS = HEADS * HEAD_WIDTH


class Projections(NamedTuple):
    """An attention layer's weights. The first three are [SLOTS,C], and `out` is [C,SLOTS]."""

    queries: Weights
    keys: Weights
    values: Weights
    out: Weights
    bias: Weights

    def folded(self) -> Weights:
        """The value and output projections as one [C,C] matrix for each head, applied to the small context."""
        width = len(self.out)
        return np.einsum("hvi,ohv->hio", self.values.reshape(HEADS, -1, width), self.out.reshape(width, HEADS, -1))


def _as_filter(matrix: Weights) -> Weights:
    return matrix[..., None, None]


@native_form(lambda x, width: x)
def as_pixels(x: Value, width: int) -> Value:
    """[N,width,H,W] → [N,H·W,width]. The native kernels' images are laid out so already."""
    return ops.reshape(ops.transpose(x, 0, 2, 3, 1), [0, -1, width])


@native_form(lambda pixels, like: pixels)
def as_image(pixels: Value, like: Value) -> Value:
    """[N,H·W,C] → [N,C,H,W], which is the shape of `like`."""
    shape = like.shape().along("Gather", [0, 2, 3, 1])
    return ops.transpose(ops.reshape(pixels, shape), 0, 3, 1, 2)


def _gather_pixels(scores: Value, pixels: Value) -> Value:
    """Means of [N,P,D] under the softmax of `scores` [N,K,P], giving [N,K,D]."""
    probabilities = scores.op("Softmax", axis=2)
    means = probabilities @ pixels

    def back(g: Value) -> Value:
        # A softmax's backward pass needs a sum over the pixels, which the means already hold.
        return probabilities * (g @ ops.flip(pixels, 3) - (g * means).along("ReduceSum", [2]))

    return scores.graph.record(means, (scores, back), (pixels, lambda g: ops.flip(probabilities, 3) @ g))


def _native_linear_attention(x: Value, layer: Projections, normalise: bool = False) -> Value:
    folded, normalised = x.graph.constant(layer.folded(), x.dtype), x
    if normalise:  # Only the backward pass reads `normalised`. The forward kernels normalise each block themselves.
        folded, normalised = folded.fused("per_pixel", x), channel_norm(x, len(layer.out))
    norm = {"normalise": 1} if normalise else {}
    means, log_totals = x.fused_many(2, "attention_means", _as_filter(layer.keys), **norm)

    def back(g: Value) -> Value:
        return g.fused("linear_attention_backward", normalised, layer.keys, layer.queries, folded, means, log_totals)

    attended = x.fused("spread_context", _as_filter(layer.queries), means, folded, **norm) + layer.bias
    return x.graph.record(attended, (normalised, back))


@native_form(_native_linear_attention)
def linear_attention(pixels: Value, layer: Projections, normalise: bool = False) -> Value:
    """With `normalise` it is the paper's: a channel norm goes first, and the values are divided by their number."""
    graph, width = pixels.graph, len(layer.out)
    if normalise:
        pixels = channel_norm(pixels, width)

    def scores(matrix: Weights) -> Value:
        """[N,SLOTS,H·W]. With the pixels last, both softmaxes run along whole vectors."""
        return ops.matmul(graph.constant(matrix[None], pixels.dtype), pixels, 3, flip_b=True)

    context = _gather_pixels(scores(layer.keys), pixels)
    context = ops.matmul(ops.reshape(context, [0, HEADS, HEAD_WIDTH, width]), layer.folded(), 4)
    if normalise:
        context = ops.multiply(context, pixels.shape(start=1, end=2).cast(np.float32).op("Reciprocal"))
    # Each head's queries sum to 1, so the output's bias can be added to the context instead.
    context = ops.add(ops.reshape(context, [0, SLOTS, width]), graph.constant(layer.bias / HEADS, np.float32))
    queries = ops.softmax(ops.reshape(scores(layer.queries), [0, HEADS, HEAD_WIDTH, -1]), 2)
    return ops.matmul(ops.reshape(queries, [0, SLOTS, -1]), context, 3, flip_a=True)


def _native_full_attention(x: Value, layer: Projections) -> Value:
    queries, keys, values = (
        ops.convolve(x, _as_filter(matrix)) for matrix in (layer.queries * HEAD_WIDTH**-0.5, layer.keys, layer.values)
    )

    @cache
    def gradients(g: Value) -> list[Value]:
        return g.fused_many(3, "attend_backward", queries, keys, values)

    sources = (
        (queries, lambda g: gradients(g)[0]),
        (keys, lambda g: gradients(g)[1]),
        (values, lambda g: gradients(g)[2]),
    )
    attended = x.graph.record(queries.fused("attend", keys, values), *sources)
    return ops.convolve(attended, _as_filter(layer.out), layer.bias)


@native_form(_native_full_attention)
def full_attention(pixels: Value, layer: Projections) -> Value:
    def heads(matrix: Weights) -> Value:
        projected = ops.matmul(pixels, matrix.T, 3)
        return ops.transpose(ops.reshape(projected, [0, 0, HEADS, HEAD_WIDTH]), 0, 2, 1, 3)

    queries, keys, values = map(heads, (layer.queries * HEAD_WIDTH**-0.5, layer.keys, layer.values))
    attended = ops.matmul(ops.softmax(ops.matmul(queries, keys, 4, flip_b=True), 3), values, 4)
    if pixels.graph.kernels == "torch":  # PyTorch's own kernel never stores the scores. A gradient still needs them.
        attended = pixels.graph.record(queries.fused("full_attention", keys, values), (attended, lambda g: g))
    attended = ops.transpose(attended, 0, 2, 1, 3)
    attended = ops.matmul(ops.reshape(attended, [0, 0, SLOTS]), layer.out.T, 3)
    return ops.add(attended, pixels.graph.constant(layer.bias, pixels.dtype))
