"""Warning of an output type that would ruin the result's values."""

import logging
from typing import Any

import numpy as np

from unips.errors import warn
from unips.fusion.statistics.radiometry import Radiometry
from unips.imagery.files.pair import Pair
from unips.jobs.output.formats import Format
from unips.jobs.tiles.job import TileJob

log = logging.getLogger(__name__)


def _sharpened_bands(job: TileJob) -> list[tuple[Radiometry, int]]:
    """For each of the result's bands that is sharpened, its group's radiometry and its index in that."""
    return [
        (group.radiometry, index)
        for part in job.parts
        for group in part.plan.statistics.groups
        for index, band in enumerate(group.bands)
        if band in part.plan.wanted
    ]


def band_means(job: TileJob) -> list[float]:
    """The mean of each band that is sharpened."""
    return [float(radiometry.mean[index]) for radiometry, index in _sharpened_bands(job)]


def _warn_of_clipping(job: TileJob, dtype: np.dtype[Any]) -> None:
    means, limits = band_means(job), np.iinfo(dtype)
    if means and (max(means) > limits.max or min(means) < limits.min):
        remedy = "For a picture, give --rgb in its place" if dtype.itemsize == 1 else "Choose a wider type"
        warn(
            f"the bands' means run from {min(means):g} to {max(means):g}, and dtype {dtype} clips them to between "
            f"{limits.min} and {limits.max}, so the result will be mostly blank. {remedy}"
        )


def _warn_of_rounding(job: TileJob, dtype: np.dtype[Any]) -> None:
    """Warn if the bands' usual detail is under half a count, as that of reflectance from 0 to 1 is."""
    detail = max(
        (np.abs(radiometry.backward[:, index]).max() for radiometry, index in _sharpened_bands(job)), default=0
    )
    if 0 < detail < 0.5:
        highest = max(part.plan.statistics.highest for part in job.parts)
        warn(
            f"the bands' values reach {highest:g}, and dtype {dtype} rounds their detail away: "
            "scale them first, or give --rgb for a picture"
        )


def check_values(pair: Pair, job: TileJob, dtype: np.dtype[Any], form: Format) -> None:
    """Warn if `dtype` cannot hold values in the MS's own units, or if a viewer would show them as black."""
    if dtype.kind == "f":
        return
    _warn_of_clipping(job, dtype)
    if any(np.dtype(band.dtype).kind == "f" for band in pair.selection.bands):
        _warn_of_rounding(job, dtype)
    if form.conversion and form.conversion.driver == "PNG" and dtype.itemsize > 1:
        log.info("this PNG holds 16-bit values, which most viewers show as nearly black: for a picture, give --rgb")
