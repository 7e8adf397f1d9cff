#!/usr/bin/env python3
"""Time `unips sharpen` from file to file beside GDAL and orthority, with each one's peak memory and Wald quality."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import rasterio
from common import run_script, timed_in_turns
from imagery import write_scene, write_wald_pair
from tables import Row, labelled, percentiles

from unips.console import Parser
from unips.errors import UnipsError, last_error, require_extra
from unips.evaluation.protocol import NDVI, reduced_scores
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
        del scores[name][NDVI]
    return scores


def _contest(
    tools: dict[str, Tool], pan: Path, ms: Path, out: Path, repeats: int, scores: dict[str, dict[str, float]]
) -> Iterator[Row]:
    """A row for each tool on one pair. Its `seconds` are those of its fastest run, and the ratios use them."""
    with rasterio.open(pan) as fine, rasterio.open(ms) as coarse:
        megapixels, ratio = round(fine.width * fine.height / 1e6, 1), round(fine.width / coarse.width)
        facts = {"megapixels": megapixels, "bands": coarse.count, "ratio": ratio}
    size, fastest = "{megapixels:g} megapixels, {bands} bands, a ratio of {ratio}".format(**facts), dict[str, float]()
    calls = {name: partial(run_tool, name, tool, pan, ms, out) for name, tool in tools.items()}
    for name, times, sizes in timed_in_turns(calls, repeats):
        fastest[name] = min(times)
        against = {
            f"against_{peer.lower()}": fastest[name] / fastest[peer] if peer in fastest else None
            for peer in PEERS
            if peer in tools
        }
        row = {"tool": name, **facts, "seconds": fastest[name], **percentiles(times), "slowest": max(times)}
        yield labelled(row | against | sizes | scores.get(name, {}), model="nano, unless a row names one", size=size)


def measure(args: argparse.Namespace) -> Iterator[Row]:
    check_number("--repeats", args.repeats, 1, 1000, whole=True)
    for megapixels in args.megapixels:
        check_number("--megapixels", megapixels, 0.01, 10_000)
    for steps in args.steps:
        check_number("--steps", steps, 1, MAX_STEPS, whole=True)
    for path in args.pair or ():
        if not path.is_file():
            raise UnipsError(f"--pair: {path} is not a file")
    if args.peers:
        require_extra("running without --no-peers", "bench", "orthority")
    tools: dict[str, Tool] = PEERS | {"unips --fast": partial(_unips, ["--fast"])} if args.peers else {}
    tiles = [["--tile", tile] for tile in args.tiles or ()] or [[]]
    for steps, tile, precision in product(args.steps, tiles, [[], ["--precision", "bf16"]] if args.bf16 else [[]]):
        flags = ["--steps", steps, *tile, *precision, *args.flags]
        tools[" ".join(map(str, ["unips", *flags]))] = partial(_unips, flags)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if args.pair:
            pan, ms = args.pair
            for name, tool in tools.items():  # This warms each tool up.
                run_tool(name, tool, pan, ms, folder / "out.tif")
            yield from _contest(tools, pan, ms, folder / "out.tif", args.repeats, {})
            return
        scores = wald_scores(tools, folder, args.bands, args.ratio)
        for megapixels in args.megapixels:
            pan, ms = write_scene(folder, megapixels, args.bands, args.collar, args.ratio)
            yield from _contest(tools, pan, ms, folder / "out.tif", args.repeats, scores)


if __name__ == "__main__":
    parser = Parser(prog="scene.py", description=__doc__)
    add = parser.add_argument
    add("--megapixels", type=float, nargs="+", default=[60], help="of the PAN (default: 60)")
    add("--bands", type=int, choices=range(1, 8), default=4, help="(default: %(default)s)")
    add("--ratio", type=int, choices=[2, 4], default=2, help="(default: %(default)s)")
    add("--collar", action="store_true", help="zero fill around a tilted footprint, as Landsat has")
    add("--pair", type=Path, nargs=2, metavar=("PAN", "MS"), help="time your own two files instead, with no scores")
    add("--steps", type=int, nargs="+", default=[1, 10], metavar="N", help="(default: 1 and 10)")
    add("--tiles", type=int, nargs="+", metavar="PIXELS", help="run unips with each of these tiles")
    add("--bf16", action="store_true", help="also run unips in bf16, which the CPU must have")
    add("--repeats", type=int, default=1, help="runs, of which the fastest counts (default: 1)")
    add("--no-peers", dest="peers", action="store_false", help="leave out GDAL, orthority and --fast")
    add("flags", nargs="*", help="after --, flags for unips sharpen")
    run_script(parser, measure, ("megapixels", "bands", "ratio", "slowest"))
