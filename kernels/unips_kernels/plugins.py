"""The kernels as ahead-of-time TensorRT plugins. An engine holds their PTX, so it needs no Python to run.

TensorRT reads these functions' annotations, so they must stay real types and not text.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import tensorrt as trt
import tensorrt.plugin as trtp

from unips_kernels import catalogue
from unips_kernels.aot import WARP, compile_kernel

Desc: TypeAlias = trtp.TensorDesc
# TensorRT passes an attribute as an array of one element. Annotated as `int`, it fails to convert under NumPy 2.4.
Width: TypeAlias = np.ndarray[Any, np.dtype[np.int32]]
Launch = tuple[str, str, trtp.KernelLaunchParams, trtp.SymExprs]
Layouts: TypeAlias = list[trtp.AutoTuneCombination]
CHANNELS_LAST = {"fp32": "HWC", "fp16": "HWC8"}
PARAMETERS = "weight", "bias", "biases"


def _precision(tensor: Desc) -> str:
    return {trt.float32: "fp32", trt.float16: "fp16"}[tensor.dtype]


def _is_channels_last(image: Desc) -> bool:
    return bool(image.format != trt.TensorFormat.LINEAR)


def _specialised(make: Callable[..., catalogue.Kernel], width: Width, a: Desc) -> catalogue.Kernel:
    """The kernel for the type and layout that TensorRT chose for the image `a`."""
    return make(width.item(), _precision(a), hoisted=True, channels_last=_is_channels_last(a))


def _layouts(width: Width, **ports: Desc) -> Layouts:
    """The layouts that TensorRT may time and choose from: all linear, or with the images channels-last.

    HWC8 pads the channels to a multiple of 8, and the kernels expect no padding.
    """
    types = [_precision(port) for port in ports.values()]
    layouts = ["LINEAR"]
    if width.item() % 8 == 0:
        each = zip(ports, types, strict=True)
        layouts.append(",".join("LINEAR" if name in PARAMETERS else CHANNELS_LAST[kind] for name, kind in each))
    return [trtp.AutoTuneCombination(",".join(types).upper(), layout) for layout in layouts]


def register(architecture: int) -> None:
    """Register the plugins, once in a process: both families' interactions, their gradients, and Cayley."""

    def launch(kernel: catalogue.Kernel, first: Desc) -> Launch:
        binary, shape = compile_kernel(kernel, architecture), first.shape_expr
        scalars: list[Any] = [shape[2] * shape[3]] if "pixels" in kernel.types else []
        settings = trtp.KernelLaunchParams()
        settings.grid_x, settings.grid_y, settings.grid_z = kernel.grid(shape[0], *scalars)
        settings.block_x, settings.shared_mem = kernel.warps * WARP, binary.shared
        extras = trtp.SymIntExprs.from_tuple([trtp.SymInt32(scalar) for scalar in scalars])
        return binary.entry, binary.plugin_ptx(), settings, extras

    @trtp.register("unips::interaction")
    def forward_shape(a: Desc, b: Desc, weight: Desc, bias: Desc, width: Width) -> Desc:
        return a.like()

    @trtp.autotune("unips::interaction")
    def forward_layouts(a: Desc, b: Desc, weight: Desc, bias: Desc, width: Width, outputs: tuple[Desc]) -> Layouts:
        return _layouts(width, a=a, b=b, weight=weight, bias=bias, out=outputs[0])

    @trtp.aot_impl("unips::interaction")
    def forward(a: Desc, b: Desc, weight: Desc, bias: Desc, width: Width, outputs: tuple[Desc], tactic: int) -> Launch:
        return launch(_specialised(catalogue.forward, width, a), a)

    @trtp.register("unips::interaction_backward")
    def backward_shape(gradient: Desc, a: Desc, b: Desc, weight: Desc, width: Width) -> Desc:
        return a.like()

    @trtp.autotune("unips::interaction_backward")
    def backward_layouts(gradient: Desc, a: Desc, b: Desc, weight: Desc, width: Width, outputs: tuple[Desc]) -> Layouts:
        return _layouts(width, gradient=gradient, a=a, b=b, weight=weight, to_a=outputs[0])

    @trtp.aot_impl("unips::interaction_backward")
    def backward(
        gradient: Desc, a: Desc, b: Desc, weight: Desc, width: Width, outputs: tuple[Desc], tactic: int
    ) -> Launch:
        return launch(_specialised(catalogue.backward, width, a), a)

    @trtp.register("unips::series")
    def series_shape(a: Desc, b: Desc, biases: Desc, width: Width) -> Desc:
        batch, channels, rows, columns = a.shape_expr
        return trtp.from_shape_expr((batch, channels * 4, rows, columns), a.dtype)

    @trtp.autotune("unips::series")
    def series_layouts(a: Desc, b: Desc, biases: Desc, width: Width, outputs: tuple[Desc]) -> Layouts:
        return _layouts(width, a=a, b=b, biases=biases, terms=outputs[0])

    @trtp.aot_impl("unips::series")
    def series(a: Desc, b: Desc, biases: Desc, width: Width, outputs: tuple[Desc], tactic: int) -> Launch:
        return launch(catalogue.series_forward(width.item(), _precision(a), _is_channels_last(a)), a)

    @trtp.register("unips::series_backward")
    def series_backward_shape(gradient: Desc, a: Desc, b: Desc, biases: Desc, width: Width) -> Desc:
        return a.like()

    @trtp.autotune("unips::series_backward")
    def series_backward_layouts(
        gradient: Desc, a: Desc, b: Desc, biases: Desc, width: Width, outputs: tuple[Desc]
    ) -> Layouts:
        return _layouts(width, gradient=gradient, a=a, b=b, biases=biases, to_a=outputs[0])

    @trtp.aot_impl("unips::series_backward")
    def series_backward(
        gradient: Desc, a: Desc, b: Desc, biases: Desc, width: Width, outputs: tuple[Desc], tactic: int
    ) -> Launch:
        return launch(catalogue.series_backward(width.item(), _precision(a), _is_channels_last(a)), a)

    @trtp.register("unips::cayley")
    def cayley_shapes(rows: Desc, mask: Desc, width: Width) -> tuple[Desc, Desc]:
        batch, bands, latent = rows.shape_expr
        return rows.like(), trtp.from_shape_expr((batch, latent, bands), rows.dtype)

    @trtp.aot_impl("unips::cayley")
    def cayley(rows: Desc, mask: Desc, width: Width, outputs: tuple[Desc, Desc], tactic: int) -> Launch:
        return launch(catalogue.cayley(width.item()), rows)
