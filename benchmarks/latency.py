#!/usr/bin/env python3
"""Time the network, MiT included, in PyTorch and on each back end and precision. Then time a whole request by stage."""

import argparse
import importlib.util
import statistics
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import tables
from common import run_script, timed_in_turns
from request import request_stages
from work import call_gmac, peak_gmacs

from unips import Sharpener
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
MOST_REPEATS, BUDGET = 20, 20.0  # By default, rows take turns so many times, or until so many seconds have passed.
NO_GUIDED_EXPORT = "A plain export has no backward graph, so it cannot be guided. Guided torch-compile uses autograd."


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
    rows = [row for row in rows if not (row.guidance and row.backend.startswith("plain-"))]
    if args.reuse and len(schedule(args.steps, reuse=True)) < args.steps:
        rows += [replace(row, exact=False) for row in rows if row.backend == ours[0][0] and not row.guidance]
    return rows


def check(args: argparse.Namespace) -> None:
    for name, low, high in (("steps", 1, MAX_STEPS), ("size", 32, 2048), ("batch", 1, 64), ("repeats", 1, 1000)):
        if getattr(args, name) is not None:
            check_number(f"--{name}", getattr(args, name), low, high, whole=True)
    for weight in args.guidance:
        check_number("--guidance", weight, 0, MAX_GUIDANCE)
    if args.size % 8:
        raise InputError(f"--size must be a multiple of 8, not {args.size}")


def time_rows(rows: list[Row], args: argparse.Namespace, bundle: Bundle) -> Iterator[tuple[Row, tables.Row]]:
    """The figures of rows that share their guidance. Eager PyTorch is the first, if it is among them."""
    peak, calls = peak_gmacs(), {row: partial(make_call(row, args.model), args.steps) for row in rows}
    work = call_gmac(bundle, args.size, args.steps) if ("native", "fp32") in runnable(bundle) else None
    eager = None
    for row, times, result in timed_in_turns(calls, args.repeats or MOST_REPEATS, None if args.repeats else BUDGET):
        seconds = statistics.median(times)
        entry = {"model": args.model, "steps": args.steps, **asdict(row), "runs": len(times), "seconds": seconds}
        entry |= {**tables.percentiles(times), "fastest": min(times), "slowest": max(times)}
        if args.eager:
            eager_seconds, expected = eager = eager or (seconds, result)
            entry.update(speedup=eager_seconds / seconds, error=relative_error(result, expected))
            entry["psnr"] = psnr(result, expected)
        entry |= {"gmac_per_second": None, "cpu_peak": peak}
        if work and row.backend in BACKENDS and row.exact and not row.guidance:
            direct, with_winograd = work
            entry["gmac_per_second"] = row.batch * (with_winograd if row.backend == "native" else direct) / seconds
        weighed = args.memory and row.backend not in PEERS and row.exact
        yield row, entry | {"peak_mb": peak_megabytes(row, args.model) if weighed else None}


def measure(args: argparse.Namespace) -> Iterator[tables.Row]:
    check(args)
    bundle = load_bundle(args.model)
    rows = choose_rows(args, bundle)
    ours = next((row for row in rows if row.backend in BACKENDS), None)  # It also carries the stages of a request.
    size = f"{args.batch} of {args.size}² with {BANDS} bands, steps={args.steps}"
    for weight in dict.fromkeys(args.guidance):
        for row, entry in time_rows([row for row in rows if row.guidance == weight], args, bundle):
            if weight and any(each.backend.startswith("plain-") for each in rows):
                entry["note"] = NO_GUIDED_EXPORT
            if row == ours and args.stages:
                with Sharpener(args.model, row.backend, row.precision) as sharpener:
                    entry["stages"] = request_stages(sharpener, args.model, args.size, args.steps, entry["runs"])
            yield tables.labelled(entry, model=args.model, size=size)


if __name__ == "__main__":
    parser = Parser(prog="latency.py", description=__doc__)
    add = parser.add_argument
    add("--model", default="nano", help="nano, T, S, B, L, or a bundle's or checkpoint's folder (default: %(default)s)")
    add("--steps", type=int, default=10)
    add("--size", type=int, default=256)
    add("--batch", type=int, default=1)
    add("--guidance", type=float, nargs="+", default=[0.0, 1.0], metavar="ETA", help="(default: 0 and 1)")
    add("--backend", nargs="+", choices=[*BACKENDS, *PEERS], help="beside eager PyTorch (default: all that run here)")
    add("--repeats", type=int, help=f"(default: 3 to {MOST_REPEATS}, as many as {BUDGET:g} seconds allow)")
    add("--no-eager", dest="eager", action="store_false", help="skip eager PyTorch, and so the ratios and errors")
    add("--no-reuse", dest="reuse", action="store_false", help="skip the row that reuses a prediction")
    add("--no-memory", dest="memory", action="store_false", help="skip peak memory, which takes a process a row")
    add("--no-stages", dest="stages", action="store_false", help="skip the whole request")
    hidden = "model", "steps", "size", "batch", "seconds", "fastest", "slowest", "psnr"
    run_script(parser, measure, hidden)
