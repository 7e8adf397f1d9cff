"""The layers that have Triton kernels, as nodes of a graph. `unips_kernels.paper` has a function for each node."""

import numpy as np
from torch import nn

from unips_export.onnx import ops
from unips_export.onnx.attention import Projections
from unips_export.onnx.ports import SCALAR
from unips_export.onnx.weights import Weights
from unips_export.onnx.writer import Value
from unips_model.paper.layers import EPSILON, GROUPS


def _without_bias(x: Value, width: int) -> tuple[Value, Weights]:
    """cuDNN adds a convolution's bias in a pass of its own, which a kernel that reads the result can spare."""
    unbiased, bias = x.unbiased or (x, np.zeros(width))
    return unbiased, np.asarray(bias)


def has_kernel(x: Value, norm: nn.GroupNorm) -> bool:
    return x.graph.kernels == "torch" and (norm.num_groups, norm.eps) == (GROUPS, EPSILON)


def norm_silu(x: Value, width: int, gain: Value, offset: Value, residual: Value | None = None) -> Value:
    """SiLU of a group norm with this gain and offset, plus the `residual`."""
    unbiased, bias = _without_bias(x, width)
    inputs = bias, unbiased.fused("norm_sums", bias), gain, offset
    result = unbiased.fused("norm_silu", *inputs, *([residual] if residual else []))
    x.graph.record(result, (x, lambda g: g.fused("norm_backward", unbiased, *inputs)))
    return x.graph.record(result, (residual, lambda g: g)) if residual else result


def norm_silu_with_pan(
    x: Value, gain: Value, offset: Value, pan: Value, weight: Weights, bias: Weights | None
) -> Value:
    """As `norm_silu`, where the residual is a 1×1 convolution of the PAN. A PAN branch needs no gradient."""
    unbiased, own_bias = _without_bias(x, len(weight))
    affine = np.stack([weight.ravel(), np.zeros(len(weight)) if bias is None else bias])
    return unbiased.fused(
        "norm_silu_with_pan", own_bias, unbiased.fused("norm_sums", own_bias), gain, offset, pan, affine
    )


def gelu(x: Value) -> Value:
    """GELU of a convolution's result."""
    assert x.unbiased
    unbiased, bias = x.unbiased
    return x.graph.record(
        unbiased.fused("biased_gelu", bias), (x, lambda g: g.fused("biased_gelu_backward", unbiased, bias))
    )


def concatenate(first: Value, second: Value, widths: tuple[int, int]) -> Value:
    """One copy costs a GPU less than the sums of two convolutions that would spare it."""

    def part(gradient: Value, start: int, stop: int) -> Value:
        return gradient.along("Slice", [start], [stop], [1])

    return first.graph.record(
        first.op("Concat", second, axis=1),
        (first, lambda g: part(g, 0, widths[0])),
        (second, lambda g: part(g, widths[0], sum(widths))),
    )


def bridge_update(x: Value, width: int, latent: Value, state: Value) -> Value:
    """The next state, from the UNet's result before its clamp."""
    unbiased, bias = _without_bias(x, width)
    return unbiased.fused(
        "bridge_update", bias, latent, state, *(x.graph.input(name, SCALAR) for name in ("keep", "weight"))
    )


def linear_attention(x: Value, layer: Projections, gain: Weights) -> Value:
    """`x` plus its linear attention. `gain` is that of the last channel norm."""
    weights = np.stack([layer.queries, layer.keys, layer.values, layer.out.T])
    inputs = weights, np.stack([layer.bias, gain]), x.fused("attention_context", weights)
    return x.graph.record(x.fused("attention", *inputs), (x, lambda g: g.fused("attention_backward", x, *inputs)))


def convolve_series(a: Value, b: Value, weight: Weights, bias: Weights | None) -> Value:
    """A convolution of the interaction's four terms, from both sides' features before their tanh."""
    graph, width = a.graph, weight.shape[1] // 4
    (of_latent, first_bias), (of_pan, second_bias) = _without_bias(a, width), _without_bias(b, width)
    inputs = [of_latent, of_pan, graph.constant(np.stack([first_bias, second_bias]), np.float32)]
    of_u, _, *of_series = np.split(weight, 4, axis=1)

    def back(g: Value) -> Value:
        gradient = ops.convolve_backward(g, np.concatenate([of_u, *of_series], 1))
        return graph.plugin("series_backward", [gradient, *inputs], width)[0]

    return graph.record(ops.convolve(graph.plugin("series", inputs, width)[0], weight, bias), (a, back))
