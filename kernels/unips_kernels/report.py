"""`python -m unips_kernels`: compile every kernel for every architecture, and show what each needs."""

import argparse
import importlib.util
import multiprocessing
import os
import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

ROW = "{:54}{:>7}{:>11}{:>8}{:>8}  {}"


def _compile(task: tuple[str, int]) -> tuple[bytes, str, int, int, int, bool]:
    """Compile one (kernel's name, architecture) → cubin, PTX, registers, shared memory, spills, use of tensor cores."""
    from unips_kernels.aot import compile_kernel
    from unips_kernels.catalogue import every_kernel

    binary = compile_kernel(next(kernel for kernel in every_kernel() if kernel.name == task[0]), task[1])
    registers, spills = binary.resources()
    return binary.cubin, binary.ptx, registers, binary.shared, spills, binary.uses_tensor_cores


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m unips_kernels", description=__doc__.partition(": ")[2])
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", required=True, help="where the .cubin and .ptx files go")
    add("--sm", type=int, nargs="+", metavar="N", help="the architectures to compile for (default: 80 89 90 100 120)")
    add("--widest", type=int, default=256, metavar="N", help="leave out wider blocks (default: %(default)s)")
    args = parser.parse_args(argv)
    if not importlib.util.find_spec("triton"):
        sys.exit(f'{parser.prog}: error: this needs the kernels extra: in the repository, run pip install ".[kernels]"')
    os.environ.pop("TRITON_INTERPRET", None)
    from unips_kernels.aot import ARCHITECTURES, OTHER_ARCHITECTURES
    from unips_kernels.catalogue import every_kernel

    known = sorted(ARCHITECTURES + OTHER_ARCHITECTURES)
    if unknown := set(args.sm or ()) - set(known):
        parser.error(f"--sm takes {', '.join(map(str, known))}, not {min(unknown)}")
    names = [kernel.name for kernel in every_kernel() if kernel.constants.get("WIDTH", 0) <= args.widest]
    tasks = list(product(names, args.sm or ARCHITECTURES))
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        print(ROW.format("kernel", "target", "registers", "shared", "spills", "tensor cores"))
        workers = min(len(os.sched_getaffinity(0)), 8)
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            for (name, sm), (cubin, ptx, *needs, tensor_cores) in zip(tasks, pool.map(_compile, tasks), strict=True):
                (args.out / f"{name}.sm_{sm}.cubin").write_bytes(cubin)
                (args.out / f"{name}.sm_{sm}.ptx").write_text(ptx)
                print(ROW.format(name, f"sm_{sm}", *needs, "yes" if tensor_cores else "no"), flush=True)
    except OSError as error:
        sys.exit(f"{parser.prog}: error: cannot write to {str(args.out)!r}: {error.strerror}")
    print("Shared memory and spills are in bytes. These kernels have never run on a GPU.")
    return 0
