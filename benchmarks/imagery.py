"""The benchmarks' scenes, from the demo's real Landsat 8 crop, as uncompressed tiled GeoTIFFs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.windows import Window

from unips.arrays import Array
from unips.cli.demo import demo_files
from unips.fusion.statistics.first_pass import as_measured, measure_scene
from unips.imagery.files.pair import open_pair
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids

STRIP = 256
PERIOD = 380  # The mirror lines lie so many MS pixels apart.
BANDS = 2, 3, 4, 5, 6, 7, 1  # Blue, green, red and near infrared come first.
TILT = math.radians(12)  # A Landsat footprint is tilted by this angle in its frame.


def _read(source: Path, bands: Sequence[int]) -> tuple[NDArray[np.uint16], dict[str, Any]]:
    with rasterio.open(source) as file:
        profile = {"crs": file.crs, "transform": file.transform, "dtype": file.dtypes[0], "count": len(bands)}
        return file.read(bands), profile


def _halved(image: NDArray[np.uint16], profile: dict[str, Any]) -> tuple[NDArray[np.uint16], dict[str, Any]]:
    """The MS with pixels twice as wide, which makes the ratio 4."""
    axis = Axis(PERIOD, PERIOD // 2, 2)
    coarse = Grids(axis, axis, (0.4,)).downsample(image[:, :PERIOD, :PERIOD].astype(np.float32))
    return coarse.round().astype(np.uint16), profile | {"transform": profile["transform"] * Affine.scale(2)}


def _mirrored(count: int, period: int, through_pixels: bool) -> NDArray[np.intp]:
    """Indices that run forwards and backwards in turn. The mirror lines run through pixels, or else between them."""
    places = np.arange(count) % (2 * period)
    turn = 2 * period if through_pixels else 2 * period - 1
    return np.minimum(places, turn - places)


def _write(
    path: Path, image: NDArray[np.uint16], profile: dict[str, Any], places: NDArray[np.intp], collar: bool
) -> None:
    side = len(places)
    ground = (np.arange(side) + 0.5) / side - 0.5
    with rasterio.open(path, "w", "GTiff", side, side, tiled=True, **profile) as out:
        for top in range(0, side, STRIP):
            strip = image[:, places[top : top + STRIP]][:, :, places]
            if collar:
                turned = (ground + 1j * ground[top : top + STRIP, None]) * np.exp(1j * TILT)
                strip *= np.maximum(np.abs(turned.real), np.abs(turned.imag)) < 0.5 / (math.cos(TILT) + math.sin(TILT))
            out.write(strip, window=Window(0, top, side, strip.shape[1]))


def write_scene(folder: Path, megapixels: float, bands: int, collar: bool = False, ratio: int = 2) -> tuple[Path, Path]:
    """The crop, mirrored out to this size of PAN. `ratio` is 2 or 4."""
    side, (pan, [ms]) = round((megapixels * 1e6) ** 0.5 / ratio), demo_files()
    coarse = _read(ms, BANDS[:bands]) if ratio == 2 else _halved(*_read(ms, BANDS[:bands]))
    with rasterio.Env(GDAL_CACHEMAX=16 << 20):
        # The PAN's first pixel is centred on the MS's corner.
        _write(folder / "pan.tif", *_read(pan, [1]), _mirrored(side * ratio, 2 * PERIOD, through_pixels=True), collar)
        _write(folder / "ms.tif", *coarse, _mirrored(side, 2 * PERIOD // ratio, through_pixels=False), collar)
    return folder / "pan.tif", folder / "ms.tif"


def read_crop(size: int, bands: int = 4) -> tuple[Array, Array]:
    """A PAN of this side and its MS, at a ratio of 2, from the crop or mirrored out from it."""
    pan, [ms] = demo_files()
    fine, coarse = _mirrored(size, 2 * PERIOD, through_pixels=True), _mirrored(size // 2, PERIOD, through_pixels=False)
    return (
        _read(pan, [1])[0][:, fine][:, :, fine].astype(np.float32),
        _read(ms, BANDS[:bands])[0][:, coarse][:, :, coarse].astype(np.float32),
    )


def write_wald_pair(folder: Path, bands: int, ratio: int = 2) -> tuple[Path, Path, Array]:
    """The crop downsampled to this ratio, and the MS that fusing it should give back, as sharp as the PAN."""
    span = slice(0, 2 * PERIOD + 4)
    with open_pair(*demo_files(), Options(bands=BANDS[:bands])) as pair:
        measured = as_measured(pair.scene, measure_scene(pair.scene, Options())[0], Options())
        window = measured.read(span, span)
    assert window is not None
    pan, truth = (image[:, 4:PERIOD, 4:PERIOD] for image in (window.gap_filled()[2], window.ms))
    axis = Axis(len(pan[0]), len(pan[0]) // ratio, ratio)
    paths = folder / "wald-pan.tif", folder / "wald-ms.tif"
    for path, image, size in zip(paths, (pan, Grids(axis, axis).downsample(truth)), (30, 30 * ratio), strict=True):
        place = {"crs": "EPSG:32616", "transform": Affine(size, 0, 5e5, 0, -size, 3e6)}
        with rasterio.open(path, "w", "GTiff", *image.shape[:0:-1], len(image), dtype="uint16", **place) as file:
            file.write(image.round().clip(0, 65535))
    return *paths, truth
