"""Compiling a kernel ahead of time for one GPU architecture. That needs no GPU and no driver."""

import inspect
import os
import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas, ptx_get_version
from triton.compiler import ASTSource

from unips_kernels.catalogue import Kernel

ARCHITECTURES = 80, 89, 90, 100, 120
OTHER_ARCHITECTURES = 75, 86, 103, 110, 121  # The report compiles for these only when asked.
WARP = 32
NEWEST_PTX = 90


@dataclass(frozen=True)
class Binary:
    """A compiled kernel. `entry` is its function's name in the PTX."""

    entry: str
    ptx: str
    cubin: bytes
    shared: int  # bytes of shared memory

    @property
    def uses_tensor_cores(self) -> bool:
        return bool(re.search(r"\b(mma\.sync|wgmma\.mma_async|tcgen05\.mma)\b", self.ptx))

    def resources(self) -> tuple[int, int]:
        """The registers that each thread uses, and the bytes that it spills to the stack."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernel.cubin")
            path.write_bytes(self.cubin)
            command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", str(path)]
            report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", report)[0]
        return int(registers), int(stack)

    def plugin_ptx(self) -> str:
        """The PTX without the two scratch pointers that Triton appends, which TensorRT's launcher does not pass."""
        header = re.search(r"\.entry \w+\((.*?)\)", self.ptx, re.DOTALL)
        assert header is not None
        *kept, first, second = header[1].split(",")
        body = self.ptx[header.end(1) :]
        if any(re.search(rf"\b{parameter.split()[-1]}\b", body) for parameter in (first, second)):
            raise RuntimeError(f"{self.entry} uses Triton's scratch memory, so it cannot be a TensorRT plugin")
        return self.ptx[: header.start(1)] + ",".join(kept) + "\n" + body


def assembler(architecture: int) -> Any:
    """The ptxas that Triton uses for this architecture, with its `path` and `version`. Triton 3.5 has only one."""
    return get_ptxas(architecture) if inspect.signature(get_ptxas).parameters else get_ptxas()


def _ptx_version(architecture: int) -> int:
    """The newest PTX that both CUDA 13.0 and this Triton's own assembler read."""
    return min(NEWEST_PTX, ptx_get_version(assembler(architecture).version))


def compile_kernel(kernel: Kernel, architecture: int) -> Binary:
    """Compile for one compute capability, such as 89.

    The compiler may assume that pointers are aligned, as every CUDA allocation is. The pixel count can be anything.
    """
    if triton.knobs.runtime.interpret:
        raise RuntimeError("kernels cannot be compiled while TRITON_INTERPRET is set")
    os.environ.setdefault("TRITON_DEFAULT_FP_FUSION", "1")  # Triton 3.10 changes this default
    names = kernel.function.arg_names
    signature = {name: kernel.types.get(name, "constexpr") for name in names}
    aligned = {(index,): [["tt.divisibility", 16]] for index, name in enumerate(names) if signature[name][0] == "*"}
    compiled = triton.compile(
        ASTSource(kernel.function, signature, dict(kernel.constants), aligned),
        target=GPUTarget("cuda", architecture, WARP),
        options=kernel.options | {"ptx_version": _ptx_version(architecture)},
    )
    return Binary(compiled.metadata.name, compiled.asm["ptx"], compiled.asm["cubin"], compiled.metadata.shared)
