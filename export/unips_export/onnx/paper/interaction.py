"""The interaction block as graph ops."""

from functools import reduce

import numpy as np
from torch import nn

from unips_export.onnx import ops
from unips_export.onnx.paper.layers import filter_of, fused_convolution, layer
from unips_export.onnx.paper.triton_layers import convolve_series
from unips_export.onnx.writer import Value, native_form
from unips_model.paper.layers import LARGEST_PRODUCT, LEAST_LENGTH, POLE_MARGIN, Interaction


def _length(x: Value) -> Value:
    return x.along("ReduceL2", [1]).op("Max", LEAST_LENGTH)


def _series(u: Value, w: Value) -> tuple[Value, Value]:
    """The exponential and the geometric series. Only `u` gets a gradient, since the PAN never reads the state."""
    product, u_length = u * w, _length(u)
    inverse_lengths = (u_length * _length(w)).op("Reciprocal")
    cosines = product * inverse_lengths
    clamped = cosines.op("Clip", -LARGEST_PRODUCT, LARGEST_PRODUCT)
    exponential, geometric = product.op("Exp"), (clamped * -1 + (1 + POLE_MARGIN)).op("Reciprocal")

    def through_cosines(g: Value) -> Value:
        of_cosines = g * geometric * geometric * clamped.compare("Equal", cosines)
        of_length = (of_cosines * cosines).along("ReduceSum", [1]) * u_length.compare("Greater", LEAST_LENGTH)
        return of_cosines * w * inverse_lengths - u * (of_length / (u_length * u_length))

    return u.graph.record(exponential, (u, lambda g: g * exponential * w)), u.graph.record(
        geometric, (u, through_cosines)
    )


def _convolve_terms(u: Value, w: Value, convolution: nn.Module) -> Value:
    weight, bias = filter_of(convolution)
    return ops.convolve_parts([u, w, *_series(u, w)], np.split(weight, 4, axis=1), bias)


def _native_first_fusion(a: Value, w: Value, convolution: nn.Module) -> Value:
    u = a.op("Tanh")
    of_u, _, *of_series = np.split(filter_of(convolution)[0], 4, axis=1)

    def back(g: Value) -> Value:
        return ops.convolve_backward(g, np.concatenate([of_u, *of_series], 1)).fused("terms_backward", u, w)

    return a.graph.record(
        fused_convolution(_convolve_terms(u, w, convolution), "terms", [u, w], convolution), (a, back)
    )


@native_form(_native_first_fusion)
def _first_fusion(a: Value, w: Value, convolution: nn.Module) -> Value:
    """The first convolution of the four terms, from the latent's features before their tanh."""
    return _convolve_terms(ops.tanh(a), w, convolution)


def interaction(latent: Value, pan: Value, block: Interaction) -> Value:
    first, *rest = block.fuse
    a, b = layer(latent, block.latent), layer(pan, block.pan)
    fused = convolve_series(a, b, *filter_of(first)) if a.graph.has_plugins else _first_fusion(a, b.op("Tanh"), first)
    return reduce(layer, rest, fused)
