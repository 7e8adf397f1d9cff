"""The earlier UNets' blocks as graph ops, with the rewrites applied. Each takes a module of the PyTorch reference."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from torch import nn

from unips_export.onnx import attention, ops
from unips_export.onnx.known_layers import unknown_layer
from unips_export.onnx.norms import group_norm
from unips_export.onnx.ops import convolve_parts
from unips_export.onnx.weights import split_inputs, weights
from unips_export.onnx.writer import Value
from unips_model.legacy.layers import LinearAttention, ResidualBlock, SelfAttention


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
    return group_norm(x, norm.num_groups, norm.num_channels, gain, offset, norm.eps)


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


def attend(x: Value, module: LinearAttention | SelfAttention) -> Value:
    """`x` plus its attention."""
    matrices = (weights(part)[0][..., 0, 0] for part in (module.query, module.key, module.value, module.out))
    projections = attention.Projections._make([*matrices, weights(module.out)[1]])
    pixels = attention.as_pixels(x, len(projections.out))
    function = attention.linear_attention if isinstance(module, LinearAttention) else attention.full_attention
    return attention.as_image(ops.add(function(pixels, projections), pixels), x)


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
        case LinearAttention() | SelfAttention():
            return attend(x, module)
    raise unknown_layer(module)
