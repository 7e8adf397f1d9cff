"""The kernels as ahead-of-time TensorRT plugins. An engine holds their PTX, so it needs no Python to run.

TensorRT reads these functions' annotations, so they must stay real types and not text.
"""

from typing import Any, TypeAlias

import tensorrt as trt
import tensorrt.plugin as trtp

from unips_kernels import catalogue
from unips_kernels.aot import WARP, compile_kernel

Desc: TypeAlias = trtp.TensorDesc
Launch = tuple[str, str, trtp.KernelLaunchParams, trtp.SymExprs]


def _precision(tensor: Desc) -> str:
    return {trt.float32: "fp32", trt.float16: "fp16"}[tensor.dtype]


def register(architecture: int) -> None:
    """Register `unips::interaction`, `unips::interaction_backward` and `unips::cayley`, once in a process."""

    def launch(kernel: catalogue.Kernel, first: Desc) -> Launch:
        binary, shape = compile_kernel(kernel, architecture), first.shape_expr
        scalars: list[Any] = [shape[2] * shape[3]] if "pixels" in kernel.types else []
        settings = trtp.KernelLaunchParams()
        settings.grid_x, settings.grid_y, settings.grid_z = kernel.grid(shape[0], *scalars)
        settings.block_x, settings.shared_mem = kernel.warps * WARP, binary.shared
        extras = trtp.SymIntExprs.from_tuple([trtp.SymInt32(scalar) for scalar in scalars])
        return binary.entry, binary.plugin_ptx(), settings, extras

    @trtp.register("unips::interaction")
    def forward_shape(a: Desc, b: Desc, weight: Desc, bias: Desc, width: int) -> Desc:
        return a.like()

    @trtp.aot_impl("unips::interaction")
    def forward(a: Desc, b: Desc, weight: Desc, bias: Desc, width: int, outputs: tuple[Desc], tactic: int) -> Launch:
        return launch(catalogue.forward(int(width), _precision(a), hoisted=True), a)

    @trtp.register("unips::interaction_backward")
    def backward_shape(gradient: Desc, a: Desc, b: Desc, weight: Desc, width: int) -> Desc:
        return a.like()

    @trtp.aot_impl("unips::interaction_backward")
    def backward(
        gradient: Desc, a: Desc, b: Desc, weight: Desc, width: int, outputs: tuple[Desc], tactic: int
    ) -> Launch:
        return launch(catalogue.backward(int(width), _precision(a), hoisted=True), a)

    @trtp.register("unips::cayley")
    def cayley_shapes(rows: Desc, mask: Desc, width: int) -> tuple[Desc, Desc]:
        batch, bands, latent = rows.shape_expr
        return rows.like(), trtp.from_shape_expr((batch, latent, bands), rows.dtype)

    @trtp.aot_impl("unips::cayley")
    def cayley(rows: Desc, mask: Desc, width: int, outputs: tuple[Desc, Desc], tactic: int) -> Launch:
        return launch(catalogue.cayley(int(width)), rows)
