"""The norms, as differentiable ops."""

import numpy as np

from unips_export.onnx.writer import Value, native_form
from unips_model.paper.layers import EPSILON


def native_group_norm(x: Value, groups: int, scale: Value, shift: Value, epsilon: float) -> tuple[Value, Value, Value]:
    """For the native kernels: the norm's result, and the gain and offset of each channel that give it."""
    gain, offset, mean, inverse_sigma = x.fused("moments", x).fused_many(
        4, "norm_from_moments", scale, shift, groups=groups, epsilon=epsilon
    )

    def back(g: Value) -> Value:
        moments = g.fused("moments", x)
        x_factor, constant = moments.fused_many(
            2, "norm_backward_from_moments", gain, mean, inverse_sigma, groups=groups
        )
        return (g * gain).fused("add_scaled", x, x_factor) + constant

    return x.graph.record(x * gain + offset, (x, back)), gain, offset


def _native_group_norm(x: Value, groups: int, channels: int, scale: Value, shift: Value, epsilon: float) -> Value:
    return native_group_norm(x, groups, scale, shift, epsilon)[0]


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


def channel_norm(pixels: Value, width: int) -> Value:
    """Give each pixel's channels a mean of 0 and a variance of 1. `pixels` come from `attention.as_pixels`."""
    y = pixels.op("LayerNormalization", np.ones(width), np.zeros(width), axis=-1, epsilon=EPSILON)

    def mean(x: Value) -> Value:
        return x.along("ReduceMean", [2])

    def back(g: Value) -> Value:
        centred = pixels - mean(pixels)
        return (g - mean(g) - y * mean(g * y)) / (mean(centred * centred) + EPSILON).op("Sqrt")

    return pixels.graph.record(y, (pixels, back)).replaced_by("channel_norm", pixels)
