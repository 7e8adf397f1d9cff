#!/usr/bin/env python3
"""Time `unips sharpen` from file to file beside GDAL and orthority, with each one's peak memory and Wald quality."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import rasterio
from common import Rows, run_script, time_interleaved
from imagery import write_scene, write_wald_pair

from unips.console import Parser
from unips.errors import UnipsError, last_error, require_extra
from unips.evaluation.protocol import reduced_scores
from unips.limits import MAX_STEPS, check_number

# The compression that unips writes by default, in the blocks that the peers work in.
CREATION = "COMPRESS=DEFLATE ZLEVEL=1 PREDICTOR=2 TILED=YES BLOCKXSIZE=512 BLOCKYSIZE=512 NUM_THREADS=ALL_CPUS".split()  # noqa: SIM905
# A child's peak memory starts at its parent's, so a small process stands between.
WEIGH = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)
sys.exit(code)
"""
Tool = Callable[[Path, Path, Path], list[object]]  # PAN, MS and OUT → Python's arguments


def _gdal(pan: Path, ms: Path, out: Path) -> list[object]:
    return [Path(__file__).with_name("gdal_peer.py"), pan, ms, out, *CREATION]


def _orthority(pan: Path, ms: Path, out: Path) -> list[object]:
    options = [f"--creation-option={option}" for option in CREATION]
    program = "from orthority.cli import cli; cli()"
    return ["-c", program, "sharpen", "-p", pan, "-ms", ms, "-of", out, "--no-build-ovw", *options]


def _unips(flags: list[object], *files: Path) -> list[object]:
    return ["-m", "unips", "sharpen", *files, "-q", *flags]


PEERS: dict[str, Tool] = {"GDAL": _gdal, "orthority": _orthority}


def run_tool(name: str, tool: Tool, pan: Path, ms: Path, out: Path) -> dict[str, int]:
    """Its peak memory and the size of its file, in MB."""
    out.unlink(missing_ok=True)
    command = [sys.executable, "-c", WEIGH, sys.executable, *map(str, tool(pan, ms, out))]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    if result.returncode:
        raise UnipsError(f"{name} failed: {last_error(result.stderr)}")
    return {"peak_mb": int(result.stdout), "file_mb": out.stat().st_size >> 20}


def wald_scores(tools: dict[str, Tool], folder: Path, bands: int, ratio: int) -> dict[str, dict[str, float]]:
    """This also warms each tool up."""
    (pan, ms, truth), scores = write_wald_pair(folder, bands, ratio), {}
    for name, tool in tools.items():
        run_tool(name, tool, pan, ms, folder / "out.tif")
        with rasterio.open(folder / "out.tif") as file:
            scores[name] = reduced_scores(file.read(out_dtype="float32"), truth, ratio)
    return scores


def measure(args: argparse.Namespace) -> Rows:
    check_number("--repeats", args.repeats, 1, 1000, whole=True)
    for megapixels in args.megapixels:
        check_number("--megapixels", megapixels, 0.01, 10_000)
    for steps in args.steps:
        check_number("--steps", steps, 1, MAX_STEPS, whole=True)
    if args.peers:
        require_extra("running without --no-peers", "bench", "orthority")
    tools: dict[str, Tool] = PEERS | {"unips --fast": partial(_unips, ["--fast"])} if args.peers else {}
    for steps in args.steps:
        for tile in args.tiles or [None]:
            flags = ["--steps", steps, *(["--tile", tile] if tile else []), *args.flags]
            tools[" ".join(map(str, ["unips", *flags]))] = partial(_unips, flags)
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        scores = wald_scores(tools, folder, args.bands, args.ratio)
        for megapixels in args.megapixels:
            files = *write_scene(folder, megapixels, args.bands, args.collar, args.ratio), folder / "out.tif"
            calls = {name: partial(run_tool, name, tool, *files) for name, tool in tools.items()}
            times, sizes = time_interleaved(calls, args.repeats)
            seconds, peers = {name: min(each) for name, each in times.items()}, PEERS if args.peers else {}
            for name in tools:
                against = {f"against_{peer.lower()}": seconds[name] / seconds[peer] for peer in peers}
                row = {"tool": name, "megapixels": megapixels, "bands": args.bands, "ratio": args.ratio}
                row |= {"seconds": seconds[name], "slowest": max(times[name])}
                rows.append(row | against | sizes[name] | scores[name])
    return rows


if __name__ == "__main__":
    parser = Parser(prog="scene.py", description=__doc__)
    add = parser.add_argument
    add("--megapixels", type=float, nargs="+", default=[60], help="of the PAN (default: 60)")
    add("--bands", type=int, choices=range(1, 8), default=4, help="(default: %(default)s)")
    add("--ratio", type=int, choices=[2, 4], default=2, help="(default: %(default)s)")
    add("--collar", action="store_true", help="zero fill around a tilted footprint, as Landsat has")
    add("--steps", type=int, nargs="+", default=[1, 10], metavar="N", help="(default: 1 and 10)")
    add("--tiles", type=int, nargs="+", metavar="PIXELS", help="run unips with each of these tiles")
    add("--repeats", type=int, default=1, help="runs, of which the fastest counts (default: 1)")
    add("--no-peers", dest="peers", action="store_false", help="leave out GDAL, orthority and --fast")
    add("flags", nargs="*", help="after --, flags for unips sharpen")
    run_script(parser, measure)
