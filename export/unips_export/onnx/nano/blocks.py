"""The UNet's blocks as graph ops, with the rewrites applied. Each takes a module of the PyTorch reference."""

from functools import reduce

import numpy as np
from torch import nn

from unips_export.onnx import ops
from unips_export.onnx.known_layers import unknown_layer
from unips_export.onnx.ops import convolve_parts
from unips_export.onnx.weights import weights
from unips_export.onnx.writer import Value, native_form
from unips_model.nano.layers import BETA, Interaction, ResidualBlock


def residual(x: Value, block: ResidualBlock, time: Value) -> Value:
    first = ops.convolve(x, *weights(block.first))
    (scale, shift), (scale_bias, shift_bias) = (np.split(w, 2) for w in weights(block.film) if w is not None)
    gain, offset = (
        (time @ w.T + b).along("Unsqueeze", [2, 3]) for w, b in ((scale, scale_bias + 1), (shift, shift_bias))
    )
    return ops.add(layer(ops.silu(ops.add(ops.multiply(first, gain), offset)), block.second), x)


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
    if a.graph.has_plugins:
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
    """Nearest upsampling and the 1×1 convolution after it. That goes first, on a quarter of the pixels."""
    return ops.upsample(layer(x, convolution))


def layer(x: Value, module: nn.Module) -> Value:
    """Any of the reference's modules that take one image and no time."""
    match module:
        case nn.Sequential():
            return reduce(layer, module, x)
        case nn.Conv2d():
            return ops.convolve(x, *weights(module), stride=module.stride[0])
        case nn.GELU():
            return ops.gelu(x)
    raise unknown_layer(module)
