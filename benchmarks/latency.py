#!/usr/bin/env python3
"""Time one whole call, MiT and conditioning included, in eager PyTorch and on each back end and precision.

Rows are warmed up and then timed in turns, so that a change in the machine's load hits them all alike.
"""

import argparse
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from unips.backends import Choice, runnable
from unips.bundle import load_bundle
from unips.cli import Parser, report_errors
from unips.errors import InputError, UntrainedWarning
from unips.job import one_blas_thread
from unips.machine import cpu_name, usable_cores
from unips.options import MAX_GUIDANCE, MAX_STEPS, check_number
from unips.resample import Array
from unips.sampler import Sampler
from unips_export.cases import Case, psnr, relative_error

EAGER = "torch-eager"
BANDS = 4


@dataclass(frozen=True)
class Row:
    backend: str
    precision: str
    size: int
    batch: int
    guidance: float


def make_call(row: Row, model: str, steps: int) -> Callable[[], Array]:
    warnings.simplefilter("ignore", UntrainedWarning)
    case = Case.make(row.batch, BANDS, row.size, row.size)
    if row.backend == EAGER:
        from unips_model.checkpoint import load_checkpoint

        reference = load_checkpoint(model).model.requires_grad_(False)
        return lambda: case.through_reference(reference, steps, row.guidance)
    bundle = load_bundle(model)
    sampler = Sampler(bundle.info, Choice(row.backend, row.precision, usable_cores()).open(bundle))

    def call() -> Array:
        with one_blas_thread():
            return case.through_bundle(sampler, steps, row.guidance)

    return call


def _peak_megabytes(row: Row, model: str) -> int:
    # Two steps reach the peak of any number: the second is the first with a state to carry.
    make_call(row, model, 2)()
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) // 1024


def peak_megabytes(row: Row, model: str) -> int:
    """The peak resident memory of a new process that loads this row's engine and makes one call."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_peak_megabytes, row, model).result()


def measure(args: argparse.Namespace) -> list[dict[str, Any]]:
    engines = [(EAGER, "fp32"), *(pair for pair in runnable() if not args.backend or pair[0] in args.backend)]
    rows = [Row(*pair, args.size, args.batch, weight) for weight in dict.fromkeys(args.guidance) for pair in engines]
    calls = {row: make_call(row, args.model, args.steps) for row in rows}
    results = {row: call() for row, call in calls.items()}
    times: dict[Row, list[float]] = {row: [] for row in rows}
    for _ in range(args.repeats):
        for row, call in calls.items():
            start = time.perf_counter()
            call()
            times[row].append(time.perf_counter() - start)

    table = []
    for row in rows:
        eager, seconds = Row(EAGER, "fp32", row.size, row.batch, row.guidance), statistics.median(times[row])
        table.append(
            {"model": args.model, "steps": args.steps, **asdict(row), "exact": True, "seconds": seconds}
            | {
                "fastest": min(times[row]),
                "slowest": max(times[row]),
                "speedup": statistics.median(times[eager]) / seconds,
            }
            | {"error": relative_error(results[row], results[eager]), "psnr": psnr(results[row], results[eager])}
            | {"peak_mb": peak_megabytes(row, args.model) if args.memory else None}
        )
    return table


def run(args: argparse.Namespace) -> None:
    for name, low, high in (("steps", 1, MAX_STEPS), ("size", 32, 2048), ("batch", 1, 64), ("repeats", 1, 1000)):
        check_number(f"--{name}", getattr(args, name), low, high, whole=True)
    for weight in args.guidance:
        check_number("--guidance", weight, 0, MAX_GUIDANCE)
    if args.size % 8:
        raise InputError(f"--size must be a multiple of 8, not {args.size}")
    table = measure(args)
    if args.json:
        print(json.dumps(table, indent=2))
        return
    print(f"{args.model}, {args.batch} × {args.size}², {args.steps} steps, on {usable_cores()} cores of {cpu_name()}\n")
    print("| Back end | Guidance | Seconds | Range | Against eager | Largest error | Peak MB |\n" + "|---" * 7 + "|")
    for row in table:
        times = "{seconds:.2f} | {fastest:.2f} to {slowest:.2f} | {speedup:.1f}×".format(**row)
        name, memory = "{backend} {precision}".format(**row), row["peak_mb"] or ""
        print(f"| {name} | {row['guidance']:g} | {times} | {row['error']:.0e} | {memory} |")


def main() -> int:
    parser = Parser(prog="latency.py", description=__doc__)
    add = parser.add_argument
    add("--model", default="T", help="nano, T, S, B, L, or a checkpoint's folder (default: %(default)s)")
    add("--steps", type=int, default=10)
    add("--size", type=int, default=256)
    add("--batch", type=int, default=1)
    add("--guidance", type=float, nargs="+", default=[0.0, 1.0], metavar="ETA", help="(default: 0 and 1)")
    add("--backend", nargs="+", choices=sorted({name for name, _ in runnable()}), help="(default: all that run here)")
    add("--repeats", type=int, default=3)
    add("--no-memory", dest="memory", action="store_false", help="skip peak memory, which takes a process a row")
    add("--json", action="store_true", help="print only JSON: a list of rows")
    args = parser.parse_args()
    return report_errors(parser.prog, lambda: run(args))


if __name__ == "__main__":
    sys.exit(main())
