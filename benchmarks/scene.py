#!/usr/bin/env python3
"""Time `unips sharpen` from file to file, with its peak memory, on scenes of growing size.

A scene is the demo's real Landsat 8 crop, mirrored out to size, as uncompressed tiled GeoTIFFs.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from unips.cli import Parser, report_errors
from unips.cli.demo import demo_files
from unips.errors import UnipsError
from unips.options import check_number

STRIP = 256
PERIOD = 600  # MS pixels between mirror lines
TILT = math.radians(12)  # of a Landsat footprint in its frame


def write_image(path: Path, sources: list[Path], side: int, ratio: int, collar: bool) -> None:
    """`ratio` is 1 for the MS and 2 for the PAN."""
    bands = []
    for source in sources:
        with rasterio.open(source) as file:
            bands.append(file.read(1))
            profile = {"crs": file.crs, "transform": file.transform, "dtype": file.dtypes[0], "count": len(sources)}
    # The PAN's first pixel is centred on the MS's corner, so its mirror lines run through pixels and not between.
    period, places = PERIOD * ratio, np.arange(side * ratio)
    places = np.minimum(places % (2 * period), 2 * period - (ratio == 1) - places % (2 * period))
    image, ground = np.stack(bands), (np.arange(side * ratio) + 0.5) / (side * ratio) - 0.5
    with rasterio.open(path, "w", "GTiff", side * ratio, side * ratio, tiled=True, **profile) as out:
        for top in range(0, side * ratio, STRIP):
            strip = image[:, places[top : top + STRIP]][:, :, places]
            if collar:
                turned = (ground + 1j * ground[top : top + STRIP, None]) * np.exp(1j * TILT)
                strip *= np.maximum(np.abs(turned.real), np.abs(turned.imag)) < 0.5 / (math.cos(TILT) + math.sin(TILT))
            out.write(strip, window=Window(0, top, side * ratio, strip.shape[1]))


def measure(megapixels: float, args: argparse.Namespace) -> dict[str, Any]:
    side, (pan, ms) = round((megapixels * 1e6) ** 0.5 / 2), demo_files()
    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_CACHEMAX=16 << 20):
        files = [Path(folder, f"{name}.tif") for name in ("pan", "ms", "out")]
        write_image(files[0], [pan], side, 2, args.collar)
        write_image(files[1], ms[-args.bands :], side, 1, args.collar)
        start = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "unips", "sharpen", *files, "-q", *args.flags])
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status:
        raise UnipsError("unips sharpen failed")
    return {
        "megapixels": megapixels,
        "bands": args.bands,
        "seconds": round(seconds, 1),
        "peak_mb": usage.ru_maxrss // 1024,
    }


def run(args: argparse.Namespace) -> None:
    for megapixels in args.megapixels:
        check_number("--megapixels", megapixels, 0.01, 10_000)
    print(json.dumps([measure(megapixels, args) for megapixels in args.megapixels], indent=2))


def main() -> int:
    parser = Parser(prog="scene.py", description=__doc__)
    parser.add_argument("--megapixels", type=float, nargs="+", default=[4, 36], help="of the PAN (default: 4 36)")
    parser.add_argument("--bands", type=int, choices=range(1, 8), default=7)
    parser.add_argument("--collar", action="store_true", help="zero fill around a tilted footprint, as Landsat has")
    parser.add_argument("flags", nargs="*", help="after --, flags for unips sharpen")
    args = parser.parse_args()
    return report_errors(parser.prog, lambda: run(args))


if __name__ == "__main__":
    sys.exit(main())
