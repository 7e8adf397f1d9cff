#!/usr/bin/env python3
"""Where the time goes: a scene's stages, a tile's host work, the kernels, a small call, halos, starting, sharing."""

import argparse
import cProfile
import os
import pstats
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from common import run_script, time_interleaved
from imagery import read_crop, write_scene, write_wald_pair
from tables import Rows, labelled, percentiles
from work import Meter, metered_call, metered_single_step, peak_gmacs

from unips import Sharpener
from unips.arrays import Array
from unips.console import Parser
from unips.evaluation.metrics import psnr
from unips.fusion.fuse import fuse_window
from unips.host.blas import one_blas_thread
from unips.host.machine import default_threads
from unips.imagery.files.pair import open_pair
from unips.inference.backends.native import SINGLE_STEP
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler, SamplerInputs
from unips.jobs.output.encoding import Encoding
from unips.jobs.tiles.job import prepare_job, threaded
from unips.limits import USUAL_TILE, check_number
from unips.options import Options
from unips.workers import Workers

TILE = USUAL_TILE + 32  # This includes the halo.
# Each stage has its file and function, and then any function inside it whose time is counted separately.
STAGES = {
    "first pass: statistics, alignment and MiT": [("job.py", "prepare_job")],
    "reading": [("scene.py", "read")],
    "the repair and the PAN's detail": [("nano.py", "of")],
    "the network's inputs": [("nano.py", "_run_bridge"), ("sampler.py", "sample")],
    "the network": [("sampler.py", "sample")],
    "upsampling and injection": [("injection.py", "fused")],
    "back-projection, shadows and the floor": [("nano.py", "_finish")],
    "rounding": [("encoding.py", "__call__")],
    "compressing": [("tile_file.py", "prepare")],
    "writing": [("writer.py", "write")],
    "reading the result back": [("writer.py", "_finish")],
}


def stages(folder: Path, args: argparse.Namespace) -> Rows:
    files, sharpener, profile = write_scene(folder, args.megapixels, 4), Sharpener(threads=1), cProfile.Profile()
    with patch("unips.workers.Workers.pipeline", lambda _, work, tiles: (work(tile) for tile in tiles)):
        profile.runcall(sharpener.sharpen_file, *files, folder / "out.tif")
    timed = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
    spent = {(Path(path).name, name): entry[3] for (path, _, name), entry in timed if "unips" in Path(path).parts}
    seconds = {stage: spent[own] - sum(map(spent.__getitem__, inner)) for stage, (own, *inner) in STAGES.items()}
    total = spent["sharpener.py", "sharpen_file"]
    seconds["the rest"] = total - sum(seconds.values())
    return [{"stage": stage, "seconds": each, "percent": round(100 * each / total)} for stage, each in seconds.items()]


class _FreeNetwork(Sampler):
    def sample(self, inputs: SamplerInputs, *_: object, **__: object) -> tuple[Array, Array]:
        return inputs.ms, np.zeros((1, inputs.steps), np.float32)


def host(folder: Path, _: argparse.Namespace) -> Rows:
    """One whole tile on one thread, from its window as read to the output's type, with a network that costs nothing."""
    bundle, rows = load_bundle(), []
    network = _FreeNetwork(bundle.info, choose(bundle).open(bundle))
    encode, span = Encoding(np.dtype("uint16"), 0), slice(USUAL_TILE, USUAL_TILE + TILE)
    for ratio in (2, 4):
        with open_pair(*write_scene(folder, 2, 4, ratio=ratio), Options()) as pair, one_blas_thread():
            (part,) = prepare_job(pair.scene, Options(), network).parts
            window = part.scene.read(span, span)
            assert window is not None
            fuse = partial(fuse_window, window, part.plan, network)
            calls: dict[str, Callable[[], object]] = {
                "reading": partial(part.scene.read, span, span),
                "fusing": fuse,
                "encoding": partial(encode, fuse()),
            }
            times = time_interleaved(calls, 50)
        rows.append({"ratio": ratio} | {f"{name}_ms": 1000 * statistics.median(each) for name, each in times.items()})
    return rows


def kernels(folder: Path, args: argparse.Namespace) -> Rows:
    """Each native kernel's share of one call on a 256² image, and its rate beside the CPU's peak.

    Like the peak, they are those of the fastest run. The first few runs share a core with BLAS's starting threads.
    """
    bundle, meter, runs = load_bundle(args.model), Meter(default_threads()), []
    is_single = bundle.info.steps == 1 and f"{SINGLE_STEP}.program" in bundle.manifest["files"]
    call = metered_single_step(bundle, 256, meter) if is_single else metered_call(bundle, 256, bundle.info.steps, meter)
    with one_blas_thread():
        for _ in range(30 if is_single else 4):
            meter.seconds.clear()
            meter.work.clear()
            runs.append((time_interleaved({"call": call}, 1)["call"][0], dict(meter.seconds)))
    (total, by_kernel), peak, rows = min(runs, key=lambda run: run[0]), peak_gmacs(), []
    for name, seconds in sorted(by_kernel.items(), key=lambda item: -item[1]):
        rate = meter.work[name] / seconds / 1e9 or None
        rows.append({"kernel": name, "percent": 100 * seconds / total, "gmac_per_second": rate, "cpu_peak": peak})
    rows.append({"kernel": "Python and NumPy", "percent": 100 * (1 - sum(by_kernel.values()) / total)})
    return [{"model": args.model} | row for row in rows]


def sharing(folder: Path, _: argparse.Namespace) -> Rows:
    """Two jobs of one tile, each of which takes every core: one after the other, and at once."""
    files = write_scene(folder, USUAL_TILE**2 / 1e6, 4)
    flags = "-q", "--overwrite", "--steps", "100"
    jobs = [[sys.executable, "-m", "unips", "sharpen", *files, folder / name, *flags] for name in ("a.tif", "b.tif")]

    def run(at_once: int) -> None:
        with ThreadPoolExecutor(at_once) as pool:
            list(pool.map(partial(subprocess.run, check=True), jobs))

    run(1)
    times = time_interleaved({"one after the other": partial(run, 1), "at once": partial(run, 2)}, 3)
    return [{"two jobs": name, "seconds": statistics.median(each), **percentiles(each)} for name, each in times.items()]


def halos(folder: Path, _: argparse.Namespace) -> Rows:
    """Tiles of 128 pixels, which have three times the seams of the default's."""
    (pan, ms, truth), bundle, rows = write_wald_pair(folder, 4), load_bundle(), []
    network = Sampler(bundle.info, choose(bundle).open(bundle))
    with open_pair(pan, ms, Options()) as pair:
        job = prepare_job(pair.scene, Options(tile=128), network)
        whole = replace(job, layout=replace(job.layout, side=1024, uniform=False)).assemble(
            threaded(network, Workers(1))
        )
        for halo in (0, 4, 8, 12, 16, 32):
            tiled = replace(job, layout=replace(job.layout, halo=halo, uniform=False)).assemble(
                threaded(network, Workers(1))
            )
            row = {"halo": halo, "work_on_default_tiles": (1 + 2 * halo / USUAL_TILE) ** 2}
            lost = psnr(whole, truth) - psnr(tiled, truth)
            rows.append(row | {"db_from_untiled": psnr(tiled, whole), "db_lost": lost})
    return rows


def start(folder: Path, _: argparse.Namespace) -> Rows:
    def run(*arguments: object, cache: str = "") -> None:
        environment = os.environ | {"UNIPS_CACHE": cache or tempfile.mkdtemp(dir=folder)}
        command = [sys.executable, "-m", "unips", *map(str, arguments)]
        subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)

    pair = "sharpen", *write_scene(folder, 512**2 / 1e6, 4), folder / "out.tif", "--overwrite", "-q"
    calls = {
        "unips --help": partial(run, "--help"),
        "a 512² pair": partial(run, *pair, cache=str(folder / "cache")),
        "a 512² pair with --fast": partial(run, *pair, "--fast", cache=str(folder / "cache")),
        "a 512² pair, the first time on a machine": partial(run, *pair),
    }
    calls["a 512² pair"]()
    times = time_interleaved(calls, 5)
    return [{"command": name, "seconds": statistics.median(each), **percentiles(each)} for name, each in times.items()]


def small(_: Path, args: argparse.Namespace) -> Rows:
    """A 256² call on arrays, and what it costs in units of one further step."""
    (pan, ms), further = read_crop(256), 9
    with Sharpener(args.model) as sharpener:
        calls = {steps: partial(sharpener, pan, ms, steps) for steps in (1, 1 + further)}
        time_interleaved(calls, 2)
        times = time_interleaved(calls, 30)
    step = (min(times[1 + further]) - min(times[1])) / further
    return [
        {"steps": steps, "fastest": min(each), **percentiles(each), "steps_worth": min(each) / step}
        for steps, each in times.items()
    ]


# Each part has the size that it works on, and its threads if it does not take them all.
PARTS: dict[str, tuple[Callable[[Path, argparse.Namespace], Rows], str, int | None]] = {
    "stages": (stages, "{megapixels:g} megapixels", 1),
    "host": (host, f"one {TILE}² tile", 1),
    "kernels": (kernels, "one 256² image", None),
    "small": (small, "one 256² image", None),
    "sharing": (sharing, f"one {USUAL_TILE}² image", None),
    "halos": (halos, "tiles of 128²", 1),
    "start": (start, "one 512² image", None),
}


def measure(args: argparse.Namespace) -> Rows:
    check_number("--megapixels", args.megapixels, 0.01, 10_000)
    part, size, threads = PARTS[args.part]
    setting = {"model": args.model if part in (kernels, small) else "nano", "threads": threads or default_threads()}
    with tempfile.TemporaryDirectory() as folder:
        rows = part(Path(folder), args)
    return [labelled(row, size=f"{size.format(**vars(args))} of four bands", **setting) for row in rows]


if __name__ == "__main__":
    parser = Parser(prog="costs.py", description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--model", default="nano", help="for kernels and small (default: %(default)s)")
    parser.add_argument("--megapixels", type=float, default=60, help="of the PAN, for stages (default: %(default)g)")
    run_script(parser, measure)
