"""The table of operations that a program may hold. The exporter and the interpreter both read it.

To add an operation, write its kernel in `unips/cpu_kernels/c/`, give `Ops` a method that calls it, and add an entry
under that method's name. A graph builder then puts it in place of ordinary ONNX ops with `Value.replaced_by`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """How to export and run one operation. By default, it is run by the method of `Ops` that has its name."""

    # Its name in stored programs, where that differs. A stored name never changes.
    stored: str | None = None
    # The standard ONNX op that is exported as this one, with the first input only.
    onnx: str | None = None
    # The operation that turns the gradient of the result, followed by the inputs, into that of the first input.
    backward: str | None = None
    # Whether the method's first argument is a chain: pixelwise operations that are fused onto the kernel's result.
    chained: bool = False
    # The indices of the inputs that are convolution weights, which are packed when the program is loaded.
    packed: tuple[int, ...] = ()
    # How many of the outputs are images, if not all are. The rest are statistics.
    images: int | None = None
    # For a pixelwise operation, its code in a chain: see `Op` in unips/cpu_kernels/c/chain.h.
    link: int | None = None
    # Its code when the operand has one value for each channel.
    channel_link: int | None = None
    # For an operation on tiny tensors, such as the time embedding, the NumPy function that runs it.
    function: Callable[..., Any] | None = None


OPERATIONS = {
    # Pixelwise operations.
    "Add": Operation(link=1, channel_link=3, function=np.add),
    "Mul": Operation(link=2, channel_link=4, function=np.multiply),
    "Sub": Operation(link=16, function=np.subtract),
    "silu": Operation(link=5, backward="silu_backward"),
    "gelu": Operation(link=6, backward="gelu_backward"),
    "Tanh": Operation(link=7),
    "project": Operation(link=8),
    "add_projected": Operation(link=9),
    "interaction": Operation(link=10),
    "add_scaled": Operation(link=11),
    "silu_backward": Operation(link=12, stored="silu_slope"),
    "gelu_backward": Operation(link=13, stored="gelu_slope"),
    "channel_norm": Operation(link=17, backward="channel_norm_backward"),
    "channel_norm_backward": Operation(link=18),
    "clamp": Operation(link=19, backward="clamp_backward"),
    "clamp_backward": Operation(link=20),
    # What lets one chain do the work of several kernels.
    "hold": Operation(link=14),
    "pointwise": Operation(link=15),  # a 1×1 `convolve`, whose operand may be held
    # Operations on tiny tensors.
    "Div": Operation(function=np.divide),
    "Max": Operation(function=np.maximum),
    "MatMul": Operation(function=np.matmul),
    "Transpose": Operation(function=lambda x, perm: x.transpose(perm)),
    "Gather": Operation(function=lambda table, indices: table[indices]),
    "Squeeze": Operation(function=lambda x, axes: x.squeeze(tuple(axes))),
    "Unsqueeze": Operation(function=lambda x, axes: x.reshape(*x.shape, *[1] * len(axes))),
    "Identity": Operation(function=lambda x: x),
    "Split": Operation(function=lambda x, sizes, axis: np.split(x, sizes[:-1].cumsum(), axis)),
    "to_signed": Operation(function=lambda pan: 2 * pan - 1),
    "per_pixel": Operation(images=0, function=lambda values, image: values / np.float32(image[0, 0].size)),
    "norm_from_moments": Operation(),
    "pack_cells": Operation(),
    # What a guided step adds.
    "mismatch": Operation(images=1),
    "norm_backward_from_moments": Operation(),
    "terms_backward": Operation(chained=True),
    "interaction_backward": Operation(stored="interaction_slope", chained=True, packed=(3,)),
    "linear_attention_backward": Operation(stored="linear_attention_slope", chained=True),
    "attend_backward": Operation(stored="attend_slopes"),
    # The forward pass.
    "copy": Operation(chained=True),
    "convolve": Operation(chained=True, packed=(1,), link=15),
    "convolve_source": Operation(chained=True, packed=(1,)),
    "moments": Operation(images=0),
    "attention_means": Operation(packed=(1,), images=0),
    "spread_context": Operation(chained=True),
    "attend": Operation(chained=True),
    "unshuffle": Operation(onnx="SpaceToDepth"),
    "shuffle": Operation(onnx="DepthToSpace"),
    "upsample": Operation(stored="double", onnx="Resize", chained=True),
    "average_pool": Operation(stored="halve", onnx="AveragePool"),
    "to_bands": Operation(),
    "inject": Operation(chained=True, packed=(1,)),
}
