#!/usr/bin/env python3
"""Where the time of `unips sharpen` goes: its stages on one thread, the halo around its tiles, and starting up."""

import argparse
import cProfile
import os
import pstats
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

from common import Rows, in_turns, run_script
from imagery import write_scene, write_wald_pair

from unips import Sharpener
from unips.console import Parser
from unips.evaluation.metrics import psnr
from unips.imagery.pair import open_pair
from unips.inference.backends import choose
from unips.inference.bundle import load_bundle
from unips.inference.sampler import Sampler
from unips.jobs.job import prepare_job, threaded
from unips.jobs.tiling import SIDE
from unips.options import Options, check_number

# Each stage's file and function, and the one whose time is inside it and counts apart.
STAGES = {
    "first pass: statistics, alignment and MiT": [("job.py", "prepare_job")],
    "reading": [("scene.py", "read")],
    "the repair": [("fuse.py", "of")],
    "upsampling and the cues": [("fuse.py", "_run_bridge"), ("sampler.py", "walk")],
    "the network": [("sampler.py", "walk")],
    "back-projection and the floor": [("fuse.py", "_finish")],
    "rounding": [("encoding.py", "__call__")],
    "compressing and writing": [("writer.py", "write")],
    "reading the result back": [("writer.py", "_finish")],
}


def stages(folder: Path, args: argparse.Namespace) -> Rows:
    files, sharpener, profile = write_scene(folder, args.megapixels, 4), Sharpener(threads=1), cProfile.Profile()
    with patch("unips.jobs.job.map_tiles", lambda work, tiles, _: (work(tile) for tile in tiles)):
        profile.runcall(sharpener.sharpen_file, *files, folder / "out.tif")
    timed = pstats.Stats(profile).stats.items()  # type: ignore[attr-defined]
    spent = {(Path(path).name, name): entry[3] for (path, _, name), entry in timed if "unips" in Path(path).parts}
    seconds = {stage: spent[own] - sum(map(spent.__getitem__, inner)) for stage, (own, *inner) in STAGES.items()}
    total = spent["sharpener.py", "sharpen_file"]
    seconds["the rest"] = total - sum(seconds.values())
    return [{"stage": stage, "seconds": each, "percent": round(100 * each / total)} for stage, each in seconds.items()]


def halos(folder: Path, _: argparse.Namespace) -> Rows:
    """Tiles of 128 pixels, which have three times the seams of the default's."""
    (pan, ms, truth), bundle, rows = write_wald_pair(folder, 4), load_bundle(), []
    network = Sampler(bundle.info, choose(bundle).open(bundle))
    with open_pair(pan, ms, Options()) as pair:
        job = prepare_job(pair.scene, Options(tile=128), network)
        whole = replace(job, layout=replace(job.layout, side=1024, uniform=False)).assemble(threaded(network, 1))
        for halo in (0, 4, 8, 12, 16, 32):
            tiled = replace(job, layout=replace(job.layout, halo=halo, uniform=False)).assemble(threaded(network, 1))
            row = {"halo": halo, "work_on_default_tiles": (1 + 2 * halo / SIDE) ** 2}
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
        "a 512² pair, the first time on a machine": partial(run, *pair),
    }
    calls["a 512² pair"]()
    return [{"command": name, "seconds": statistics.median(each)} for name, each in in_turns(calls, 5)[0].items()]


def measure(args: argparse.Namespace) -> Rows:
    check_number("--megapixels", args.megapixels, 0.01, 10_000)
    with tempfile.TemporaryDirectory() as folder:
        return {"stages": stages, "halos": halos, "start": start}[args.part](Path(folder), args)


if __name__ == "__main__":
    parser = Parser(prog="costs.py", description=__doc__)
    parser.add_argument("part", choices=["stages", "halos", "start"])
    parser.add_argument("--megapixels", type=float, default=60, help="of the PAN, for stages (default: %(default)g)")
    run_script(parser, measure)
