"""Launching the very PTX that TensorRT's plugins are given, through CUDA's driver, with no TensorRT involved.

It differs from what Triton launches itself: it is compiled for any size, and has lost two parameters. With no GPU it is
only assembled. The launch has never run on a GPU.
"""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unips.errors import BackendError
from unips.inference.backends import cuda
from unips_kernels.aot import WARP, Binary, assembler, compile_kernel
from unips_kernels.catalogue import Kernel, every_kernel
from unips_kernels.cayley import BANDS

WIDTH, BATCH = 32, 2  # This is the width of both T and `nano`.
PIXELS = 135, 144  # A kernel may take another path for rows that are aligned.
REHEARSAL_ARCHITECTURE = 90
TYPES = {"*fp32": torch.float32, "*fp16": torch.float16}
TOLERANCES = {"fp32": 1e-4, "fp16": 1e-2}  # These are shares of the largest expected value.


def _driver(name: str, *arguments: Any) -> Any:
    from cuda.bindings import driver

    status, *results = getattr(driver, name)(*arguments)
    if int(status):
        raise BackendError(f"{name} failed with {status.name}")
    return results[0] if results else None


def launch_as_tensorrt(kernel: Kernel, binary: Binary, grid: tuple[int, int, int], arguments: list[Any]) -> None:
    module = _driver("cuModuleLoadData", binary.plugin_ptx().encode() + b"\0")
    function = _driver("cuModuleGetFunction", module, binary.entry.encode())
    values = tuple(x.data_ptr() if isinstance(x, Tensor) else x for x in arguments)
    types = tuple(ctypes.c_void_p if isinstance(x, Tensor) else ctypes.c_int for x in arguments)
    stream = torch.cuda.current_stream().cuda_stream
    _driver("cuLaunchKernel", function, *grid, kernel.warps * WARP, 1, 1, binary.shared, stream, (values, types), 0)
    torch.cuda.synchronize()
    _driver("cuModuleUnload", module)


def launch_case(kernel: Kernel, pixels: int, device: str) -> tuple[tuple[int, int, int], list[Any]]:
    """A grid and seeded arguments. Each buffer is large enough for any of the kernel's tensors."""
    random, width = torch.Generator().manual_seed(pixels), kernel.constants["WIDTH"]
    size = BATCH * 4 * width * max(pixels, width, BANDS.value)

    def argument(name: str, kind: str) -> Tensor | int:
        if kind == "i32":
            return pixels
        return (torch.ones(size) if name == "mask" else torch.rand(size, generator=random) - 0.5).to(
            device, TYPES[kind]
        )

    grid = kernel.grid(BATCH, pixels if "pixels" in kernel.types else None)
    return grid, [argument(name, kind) for name, kind in kernel.types.items()]


def _error(kernel: Kernel, binary: Binary, pixels: int, device: str) -> float:
    """The largest difference in any buffer between the two launches, so that a stray write shows too."""
    (grid, ours), (_, tritons) = (launch_case(kernel, pixels, device) for _ in range(2))
    launch_as_tensorrt(kernel, binary, grid, ours)
    kernel.launch(grid, *tritons)
    pairs = [(a.float(), b.float()) for a, b in zip(ours, tritons, strict=True) if isinstance(a, Tensor)]
    return float(torch.stack([(a - b).abs().max() / b.abs().max() for a, b in pairs]).max())


def _assemble(binary: Binary) -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plugin.ptx").write_text(binary.plugin_ptx())
        command = [assembler(REHEARSAL_ARCHITECTURE).path, f"-arch=sm_{REHEARSAL_ARCHITECTURE}a", "plugin.ptx"]
        subprocess.run(command, cwd=folder, check=True)


def plugin_kernels() -> list[Kernel]:
    """Those that the engines of T and `nano` can hold."""
    plugins = (kernel for kernel in every_kernel() if kernel.is_plugin)
    return [kernel for kernel in plugins if kernel.constants["WIDTH"] == WIDTH or "pixels" not in kernel.types]


def check_plugins(device: str) -> None:
    wrong = []
    for kernel in plugin_kernels():
        if device == "cpu":
            _assemble(compile_kernel(kernel, REHEARSAL_ARCHITECTURE))
            print(f"{kernel.name}: assembled for sm {REHEARSAL_ARCHITECTURE}, and not launched")
            continue
        binary = compile_kernel(kernel, cuda.architecture())
        errors = [_error(kernel, binary, pixels, device) for pixels in PIXELS]
        print(f"{kernel.name}: error {max(errors):.1e}")
        if not all(error <= TOLERANCES[kernel.precision] for error in errors):
            wrong.append(kernel.name)
    if wrong:
        raise BackendError(f"the PTX of these plugins differs from Triton's own launch: {', '.join(wrong)}")
