"""How results become a file's values: their type, and the value for missing pixels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.imagery.files.rasters import Band
from unips.imagery.sources import HUGE
from unips.jobs.tiles.job import TileJob


@dataclass(frozen=True)
class Encoding:
    dtype: np.dtype[Any]
    nodata: float | None
    flags: tuple[int, ...] = ()  # These bands hold flags, which would change their meaning if they moved by one.

    def __call__(self, image: Array) -> NDArray[Any]:
        """Round and clip, and keep valid pixels off the nodata value."""
        data = self._encoded(image)
        for band in self.flags:
            np.copyto(data[band], image[band], "unsafe", ~np.isnan(image[band]))
        return data

    def _encoded(self, image: Array) -> NDArray[Any]:
        if self.dtype.kind == "f":
            return self._floats(image)
        has_whole_rows = image.dtype == np.float32 and image.strides[2:] == (image.itemsize,)
        in_kernel = has_whole_rows and self.dtype.itemsize <= 2 and planar.has_kernels()
        return self._integers_in_kernel(image) if in_kernel else self._integers(image)

    def _floats(self, image: Array) -> NDArray[Any]:
        data = image.astype(self.dtype)
        if self.nodata is not None:
            nodata = self.dtype.type(self.nodata)
            if abs(nodata) < HUGE:  # GDAL takes floats within a few units of the last place for nodata too.
                data[np.abs(data - nodata) <= 1e-6 * abs(nodata)] = nodata + max(2e-6 * abs(nodata), 1e-30)
            data[np.isnan(image)] = nodata
        return data

    def _integers(self, image: Array) -> NDArray[Any]:
        limits = np.iinfo(self.dtype)
        rounded = np.rint(image, dtype=np.float32 if limits.bits <= 16 else np.float64)
        has_gaps = np.isnan(rounded.min())
        if has_gaps:
            rounded[np.isnan(image)] = 0
        data = rounded.clip(limits.min, limits.max, out=rounded).astype(self.dtype)
        if self.nodata is None:
            return data
        nodata, hits = int(self.nodata), data == int(self.nodata)
        if nodata in (limits.min, limits.max):
            data[hits] = nodata + 1 if nodata == limits.min else nodata - 1
        else:
            data[hits] = np.where(image[hits] <= nodata, nodata - 1, nodata + 1)
        if has_gaps:
            data[np.isnan(image)] = nodata
        return data

    def _integers_in_kernel(self, image: Array) -> NDArray[Any]:
        limits, data = np.iinfo(self.dtype), np.empty(image.shape, self.dtype)
        nodata = math.nan if self.nodata is None else self.nodata
        under, over = nodata + (1 if nodata == limits.min else -1), nodata + (-1 if nodata == limits.max else 1)
        rounding = np.array([limits.min, limits.max, nodata, under, over, self.nodata or 0], np.float32)
        for out, band in zip(data, image, strict=True):
            planar.run("round_band", out, out.itemsize, band, *band.shape, band.strides[0] // band.itemsize, rounding)
        return data


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    """Whether `dtype` can represent `value`."""
    if dtype.kind == "f":
        return math.isnan(value) or abs(value) <= float(np.finfo(dtype).max)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)


def _snapped_to_limit(dtype: np.dtype[Any], value: float) -> float:
    """A float type's extreme, as gdalinfo prints it, is rounded to a little past the type's range."""
    limit = math.copysign(float(np.finfo(dtype).max), value) if dtype.kind == "f" else value
    return limit if abs(value) > abs(limit) and math.isclose(value, limit, rel_tol=1e-5) else value


def unused_value(dtype: np.dtype[Any]) -> float:
    """The nodata value for data in which 0 is valid: NaN, or an integer type's extreme."""
    if dtype.kind == "f":
        return math.nan
    return np.iinfo(dtype).min if dtype.kind == "i" else np.iinfo(dtype).max


def choose_nodata(bands: list[Band], job: TileJob, dtype: np.dtype[Any], marked: bool) -> float | None:
    """The output's nodata value: the MS's own, or else one that the scene does not use, or None if it has no gaps.

    `marked` tells whether any input has a nodata value or a mask, or a cutline masks the result.
    """
    bands = [band for band in bands if band.label.resampling != "nearest"] or bands
    first = bands[0].label.nodata
    if first is not None and all(str(band.label.nodata) == str(first) for band in bands):
        first = _snapped_to_limit(dtype, first)
        if _holds(dtype, first):
            return first
    all_statistics, scenes = [part.plan.statistics for part in job.parts], [part.scene for part in job.parts]
    covered = all(scene.grids.rows.reached().all() and scene.grids.columns.reached().all() for scene in scenes)
    if all_statistics and covered and not marked and not any(statistics.has_gaps for statistics in all_statistics):
        return None
    has_zeros, fill = any(statistics.has_zeros for statistics in all_statistics), job.met_fill
    if fill is not None and _holds(dtype, fill) and (fill or not has_zeros):
        return fill
    return unused_value(dtype) if has_zeros or dtype.kind == "f" else 0
