#!/usr/bin/env python3
"""Time one whole call, MiT and conditioning included, in PyTorch and on each back end and precision."""

import argparse
import importlib.util
import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from common import Rows, run_script, time_interleaved
from work import call_gmac, peak_gmacs

from unips.console import Parser
from unips.errors import BackendError, InputError, UntrainedWarning
from unips.host.blas import one_blas_thread
from unips.host.machine import usable_cores
from unips.inference.backend_table import BACKENDS
from unips.inference.backends import Choice, cuda, runnable
from unips.inference.bundle import Bundle
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler, schedule
from unips.limits import MAX_GUIDANCE, MAX_STEPS, check_number
from unips_export.verify.cases import Case, psnr, relative_error

EAGER = "torch-eager"
# `plain-` is torch.onnx.export with no rewrites.
PEERS = "torch-eager-channels-last", "torch-compile", "plain-onnxruntime", "plain-openvino"
BANDS = 4
WARM_UP_STEPS = 2  # The second step is the first with a state to carry, so two reach every path and the peak of memory.
COLUMNS = "backend", "precision", "guidance", "exact", "seconds", "fastest", "slowest", "speedup", "error", "peak_mb"


@dataclass(frozen=True)
class Row:
    backend: str
    precision: str
    size: int
    batch: int
    guidance: float
    exact: bool = True  # or else it reuses its first prediction


def make_call(row: Row, model: str) -> Callable[[int], Any]:
    """A warmed-up call, which takes its number of steps."""
    bundle = load_bundle(model)
    case = Case.for_model(bundle.info, row.batch, BANDS, row.size, row.size)
    if row.backend in BACKENDS:
        sampler = Sampler(bundle.info, Choice(row.backend, row.precision, usable_cores()).open(bundle))

        def call(steps: int) -> Any:
            with one_blas_thread():
                return case.through_bundle(sampler, steps, row.guidance, reuse=not row.exact)
    else:
        from torch_peers import torch_call

        call = torch_call(row.backend, row.precision, model, case, row.guidance)  # type: ignore[assignment]
    call(WARM_UP_STEPS)
    return call


def _peak_megabytes(row: Row, model: str) -> int:
    warnings.simplefilter("ignore", UntrainedWarning)
    make_call(row, model)
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) // 1024


def peak_megabytes(row: Row, model: str) -> int:
    """The peak resident memory of a new process that loads this row's engine and makes one call."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_peak_megabytes, row, model).result()


def choose_rows(args: argparse.Namespace, bundle: Bundle) -> list[Row]:
    ours = runnable(bundle)
    peers = [("torch-eager-channels-last", "fp32"), *(("torch-compile", p) for name, p in ours if name == "openvino")]
    if importlib.util.find_spec("onnxscript"):
        peers += [(f"plain-{name}", precision) for name, precision in ours if f"plain-{name}" in PEERS]
    elif any(name.startswith("plain-") for name in args.backend or ()):
        raise BackendError.missing_extra("a plain export", "bench")
    if missing := set(args.backend or ()) - {name for name, _ in ours + peers}:
        raise BackendError(f"--backend {min(missing)} cannot run here: unips info says why")
    pairs = [pair for pair in peers + ours if not args.backend or pair[0] in args.backend]
    if args.eager:
        # On a GPU, PyTorch's convolutions default to TF32, which is faster and rounds as coarsely as fp16.
        pairs[:0] = [(EAGER, "fp32")] + [(EAGER, "tf32")] * (cuda.why_unavailable() is None)
    rows = [Row(*pair, args.size, args.batch, weight) for weight in dict.fromkeys(args.guidance) for pair in pairs]
    rows = [row for row in rows if not (row.guidance and row.backend in PEERS)]
    if args.reuse and len(schedule(args.steps, reuse=True)) < args.steps:
        rows += [replace(row, exact=False) for row in rows if row.backend == ours[0][0] and not row.guidance]
    return rows


def check(args: argparse.Namespace) -> None:
    for name, low, high in (("steps", 1, MAX_STEPS), ("size", 32, 2048), ("batch", 1, 64), ("repeats", 1, 1000)):
        check_number(f"--{name}", getattr(args, name), low, high, whole=True)
    for weight in args.guidance:
        check_number("--guidance", weight, 0, MAX_GUIDANCE)
    if args.size % 8:
        raise InputError(f"--size must be a multiple of 8, not {args.size}")


def measure(args: argparse.Namespace) -> Rows:
    check(args)
    bundle = load_bundle(args.model)
    calls = {row: partial(make_call(row, args.model), args.steps) for row in choose_rows(args, bundle)}
    times, results = time_interleaved(calls, args.repeats)
    peak, table = peak_gmacs(), []
    work = call_gmac(bundle, args.size, args.steps) if ("native", "fp32") in runnable(bundle) else None
    for row, each in times.items():
        seconds, eager = statistics.median(each), Row(EAGER, "fp32", row.size, row.batch, row.guidance)
        entry = {"model": args.model, "steps": args.steps, **asdict(row), "seconds": seconds}
        entry.update(fastest=min(each), slowest=max(each))
        if args.eager:
            entry["speedup"] = statistics.median(times[eager]) / seconds
            entry.update(error=relative_error(results[row], results[eager]), psnr=psnr(results[row], results[eager]))
        if work and row.backend in BACKENDS and row.exact and not row.guidance:
            direct, with_winograd = work
            done = with_winograd if row.backend == "native" else direct
            entry.update(gmac_per_second=row.batch * done / seconds, cpu_peak=peak)
        weighed = args.memory and row.backend not in PEERS and row.exact
        table.append(entry | {"peak_mb": peak_megabytes(row, args.model) if weighed else None})
    return table


if __name__ == "__main__":
    parser = Parser(prog="latency.py", description=__doc__)
    add = parser.add_argument
    add("--model", default="T", help="nano, T, S, B, L, or a bundle's or checkpoint's folder (default: %(default)s)")
    add("--steps", type=int, default=10)
    add("--size", type=int, default=256)
    add("--batch", type=int, default=1)
    add("--guidance", type=float, nargs="+", default=[0.0, 1.0], metavar="ETA", help="(default: 0 and 1)")
    add("--backend", nargs="+", choices=[*BACKENDS, *PEERS], help="beside eager PyTorch (default: all that run here)")
    add("--repeats", type=int, default=3)
    add("--no-eager", dest="eager", action="store_false", help="skip eager PyTorch, and so the ratios and errors")
    add("--no-reuse", dest="reuse", action="store_false", help="skip the row that reuses a prediction")
    add("--no-memory", dest="memory", action="store_false", help="skip peak memory, which takes a process a row")
    run_script(parser, measure, [*COLUMNS, "gmac_per_second", "cpu_peak"])
