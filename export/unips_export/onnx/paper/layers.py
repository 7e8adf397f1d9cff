"""The UNet's layers as graph ops. Each takes a module of the PyTorch reference, in `unips_model.paper.layers`."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from torch import nn

from unips_export.onnx import attention, ops
from unips_export.onnx.known_layers import unknown_layer
from unips_export.onnx.norms import channel_norm, group_norm, native_group_norm
from unips_export.onnx.paper import triton_layers
from unips_export.onnx.weights import Weights, array, split_inputs, weights
from unips_export.onnx.writer import Value
from unips_model.heads import HEAD_WIDTH
from unips_model.paper.layers import Attention, LinearAttention, ResidualBlock, StandardisedConv


class Affine(NamedTuple):
    """A gain and an offset for each channel, each [N or 1,C,1,1]."""

    gain: Value
    offset: Value


def filter_of(convolution: nn.Module) -> tuple[Weights, Weights | None]:
    """A convolution's weight, as it is applied, and its bias."""
    if not isinstance(convolution, nn.Conv2d):
        raise unknown_layer(convolution)
    (side, across), stride, (weight, bias) = convolution.kernel_size, convolution.stride, weights(convolution)
    is_usual = side == across and convolution.padding == ((side - 1) // 2,) * 2 and convolution.padding_mode == "zeros"
    keeps_or_halves = (stride == (1, 1) and side % 2 == 1) or (stride == (2, 2) and side in (3, 4))
    if not (is_usual and keeps_or_halves and convolution.groups == 1 and convolution.dilation == (1, 1)):
        raise unknown_layer(convolution)
    return array(convolution.standardised()) if isinstance(convolution, StandardisedConv) else weight, bias


def _with_bias(x: Value, bias: Weights | None) -> Value:
    return x if bias is None else ops.add(x, x.graph.constant(bias[:, None, None], x.dtype))


def fused_convolution(standard: Value, source: str, inputs: Sequence[Value], convolution: nn.Module) -> Value:
    """The `standard` result of a convolution, or a native one that works out its input as it reads it.

    `cpu_kernels/c/sources.h` describes each `source`.
    """
    weight, bias = filter_of(convolution)
    if standard.graph.kernels != "native" or weight.shape[-1] != 3:
        return standard
    fused = _with_bias(inputs[0].fused("convolve_source", weight, *inputs[1:], source=source), bias)
    return standard.graph.record(fused, (standard, lambda g: g))


def convolve_joined(parts: Sequence[Value], widths: Sequence[int], convolution: nn.Module) -> Value:
    """A convolution of one image or two, as if concatenated. `widths` are the channels of all but the last."""
    weight, bias = filter_of(convolution)
    result = ops.convolve_parts(parts, split_inputs(weight, *widths), bias)
    return fused_convolution(result, "joined", parts, convolution) if len(parts) == 2 else result


def _own_affine(x: Value, norm: nn.GroupNorm) -> Affine:
    return Affine._make(
        x.graph.constant(array(each)[None, :, None, None], np.float32) for each in (norm.weight, norm.bias)
    )


def normalise(x: Value, norm: nn.Module, affine: Affine | None = None) -> Value:
    """A group norm, with its own gain and offset unless `affine` replaces them."""
    if not isinstance(norm, nn.GroupNorm):
        raise unknown_layer(norm)
    return group_norm(x, norm.num_groups, norm.num_channels, *(affine or _own_affine(x, norm)), norm.eps)


def _second_convolution(x: Value, affine: Affine, block: ResidualBlock, normalised: bool = False) -> Value:
    """A residual block's first norm, unless `x` is `normalised` already; its SiLU; and its second convolution."""
    norm = block.first_norm
    if not isinstance(norm, nn.GroupNorm):
        raise unknown_layer(norm)
    if triton_layers.has_kernel(x, norm):
        active = (
            x.fused("modulated_silu", *affine) if normalised else triton_layers.norm_silu(x, norm.num_channels, *affine)
        )
        return layer(active, block.second)
    if normalised:
        modulated = x * affine.gain + affine.offset
    elif x.graph.kernels == "native":
        modulated, *factors = native_group_norm(x, norm.num_groups, affine.gain, affine.offset, norm.eps)
        affine = Affine(*factors)
    else:
        modulated = normalise(x, norm, affine)
    return fused_convolution(layer(ops.silu(modulated), block.second), "activated", [x, *affine], block.second)


def finish_residual(x: Value, affine: Affine, block: ResidualBlock, skips: Sequence[Value]) -> Value:
    """A residual block, from the result of its first convolution. The `skips` are added last.

    `affine` is the first norm's own gain and offset, merged with the time's scale and shift.
    """
    second, norm = _second_convolution(x, affine, block), block.second_norm
    if isinstance(norm, nn.GroupNorm) and triton_layers.has_kernel(x, norm):
        return triton_layers.norm_silu(second, norm.num_channels, *_own_affine(x, norm), reduce(ops.add, skips))
    return reduce(ops.add, skips, ops.silu(normalise(second, norm)))


def pan_residual(normalised: Value, pan: Value, block: ResidualBlock, affine: Affine) -> Value:
    """A PAN branch's first residual block, which `condition` has taken as far as its first norm."""
    skip, norm = layer(pan, block.skip), block.second_norm
    second = _second_convolution(normalised, affine, block, normalised=True)
    if isinstance(norm, nn.GroupNorm) and triton_layers.has_kernel(pan, norm):
        return triton_layers.norm_silu_with_pan(second, *_own_affine(pan, norm), pan, *filter_of(block.skip))
    return ops.silu(normalise(second, norm)) + skip


def residual(parts: Sequence[Value], block: ResidualBlock, affine: Affine) -> Value:
    """A residual block on one image, or on features and their skip connection."""
    if len(parts) == 2 and parts[0].graph.kernels == "torch":
        width = block.first.out_channels
        parts = [triton_layers.concatenate(parts[0], parts[1], (width, block.first.in_channels - width))]
    widths, skips = [block.first.out_channels] * (len(parts) - 1), list(parts)
    if not isinstance(block.skip, nn.Identity):
        # These are written before the branch, so that a program adds them in the chain of the branch's last kernel.
        weight, bias = filter_of(block.skip)
        skips = list(map(ops.convolve, parts, split_inputs(weight, *widths), [bias, None]))
    return finish_residual(convolve_joined(parts, widths, block.first), affine, block, skips)


def attend(x: Value, module: Attention) -> Value:
    """`x` plus its attention. The first norm's gain is folded into the projections."""
    width, (out, bias) = module.out.out_channels, weights(module.out)
    queries, keys, values = np.split(weights(module.qkv)[0][..., 0, 0] * array(module.norm.gain).ravel(), 3)
    projections = attention.Projections(queries, keys, values, out[..., 0, 0], np.asarray(bias))
    pixels = attention.as_pixels(x, width)
    if isinstance(module, LinearAttention):
        projections, gain = projections._replace(values=values * HEAD_WIDTH**-0.5), array(module.out_norm.gain).ravel()
        if x.graph.kernels == "torch":
            return triton_layers.linear_attention(x, projections, gain)
        attended = channel_norm(attention.linear_attention(pixels, projections, normalise=True), width)
        attended = ops.multiply(attended, x.graph.constant(gain, x.dtype))
    else:
        attended = attention.full_attention(channel_norm(pixels, width), projections)
    return attention.as_image(ops.add(attended, pixels), x)


def layer(x: Value, module: nn.Module) -> Value:
    """Any of the reference's modules that take one tensor and no time."""
    match module:
        case nn.Sequential() if len(module) == 2 and isinstance(module[0], nn.Upsample):
            return fused_convolution(reduce(layer, module, x), "upsampled", [x], module[1])
        case nn.Sequential():
            return reduce(layer, module, x)
        case nn.Conv2d():
            return ops.convolve(x, *filter_of(module), stride=module.stride[0])
        case nn.Linear():
            return ops.linear(x, module)
        case nn.Upsample(scale_factor=2, mode="nearest"):
            return ops.upsample(x)
        case nn.GELU(approximate="none"):
            return triton_layers.gelu(x) if x.unbiased and x.graph.kernels == "torch" else ops.gelu(x)
        case nn.SiLU():
            return ops.silu(x)
        case Attention():
            return attend(x, module)
    raise unknown_layer(module)
