"""The benchmarks' scenes, from the demo's real Landsat 8 crop, as uncompressed tiled GeoTIFFs."""

import math
from pathlib import Path

import numpy as np
import rasterio
from rasterio import Affine
from rasterio.windows import Window

from unips.arrays import Array
from unips.cli.demo import demo_files
from unips.fusion.survey import as_measured, measure_scene
from unips.imagery.pair import open_pair
from unips.imagery.resample import Axis, Grids
from unips.options import Options

STRIP = 256
PERIOD = 600  # MS pixels between mirror lines
TILT = math.radians(12)  # of a Landsat footprint in its frame


def _write_mirrored(path: Path, sources: list[Path], side: int, ratio: int, collar: bool) -> None:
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


def _demo(bands: int) -> tuple[Path, list[Path]]:
    """Blue, green, red and near infrared come first."""
    pan, ms = demo_files()
    return pan, [*ms[1:], ms[0]][:bands]


def write_scene(folder: Path, megapixels: float, bands: int, collar: bool = False) -> tuple[Path, Path]:
    """The crop, mirrored out to this size of PAN."""
    side, (pan, ms) = round((megapixels * 1e6) ** 0.5 / 2), _demo(bands)
    with rasterio.Env(GDAL_CACHEMAX=16 << 20):
        _write_mirrored(folder / "pan.tif", [pan], side, 2, collar)
        _write_mirrored(folder / "ms.tif", ms, side, 1, collar)
    return folder / "pan.tif", folder / "ms.tif"


def write_wald_pair(folder: Path, bands: int) -> tuple[Path, Path, Array]:
    """The crop reduced by its ratio, and the MS that fusing it should give back, as sharp as the PAN."""
    span = slice(0, 2 * PERIOD + 4)
    with open_pair(*_demo(bands), Options()) as pair:
        measured = as_measured(pair.scene, measure_scene(pair.scene, Options())[0], Options())
        window = measured.read(span, span)
    assert window is not None
    pan, truth = (image[:, 2:PERIOD, 2:PERIOD] for image in (window.painted()[2], window.ms))
    axis = Axis(len(pan[0]), len(pan[0]) // 2, 2)
    paths = folder / "wald-pan.tif", folder / "wald-ms.tif"
    for path, image, size in zip(paths, (pan, Grids(axis, axis).reduce(truth)), (30, 60), strict=True):
        place = {"crs": "EPSG:32616", "transform": Affine(size, 0, 5e5, 0, -size, 3e6)}
        with rasterio.open(path, "w", "GTiff", *image.shape[:0:-1], len(image), dtype="uint16", **place) as file:
            file.write(image.round().clip(0, 65535))
    return *paths, truth
