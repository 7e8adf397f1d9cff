"""Settling a result's format before the first pass, and how its values are stored after it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unips.errors import InputError, warn
from unips.imagery.files.pair import Pair
from unips.imagery.files.rasters import Band
from unips.imagery.labels import Label
from unips.jobs.output.destination import check_output
from unips.jobs.output.encoding import Encoding, choose_nodata
from unips.jobs.output.formats import Format, check_creation_options, check_size, choose_format, fitted_to_tiles
from unips.jobs.output.rendering import Rendering, output_dtype
from unips.jobs.output.tile_file import FLUSH_BYTES
from unips.jobs.output.value_checks import check_values
from unips.jobs.tiles.job import TileJob
from unips.options import FileOptions, Options


def _for_flags(form: Format, flags: list[Band], dtype: np.dtype[Any], file: FileOptions) -> Format:
    """Refuse what would change the flags' bits, and keep a COG from averaging them."""
    conversion = form.conversion
    if not all(np.can_cast(band.dtype, dtype) for band in flags) or (conversion and conversion.lossy):
        raise InputError(
            f"band {flags[0].label.name} holds flags, which need lossless {flags[0].dtype} or a wider type"
        )
    if conversion and conversion.driver == "COG":
        nearest = {"OVERVIEW_RESAMPLING": "NEAREST"} | ({"WARP_RESAMPLING": "NEAREST"} if conversion.warps else {})
        return replace(form, conversion=replace(conversion, options={**conversion.options, **nearest, **file.chosen}))
    return form


def checked_format(out: Path, pair: Pair, file: FileOptions) -> tuple[Format, np.dtype[Any]]:
    """The format and the data type. All that could be refused of them is refused now, before any work is done."""
    check_output(out, pair, file.overwrite)
    dtype, bands = output_dtype(file, pair), len(pair.selection.bands)
    form = choose_format(out, file, bands, dtype)
    if flags := [band for band in pair.selection.carried if band.label.resampling == "nearest" and not file.rgb]:
        form = _for_flags(form, flags, dtype, file)
    check_size(out, form, pair.frame.shape)
    check_creation_options(file, form, pair.frame, bands, dtype)
    return form, dtype


def format_for_tiles(form: Format, job: TileJob, dtype: np.dtype[Any]) -> Format:
    """The same format, by way of a copy if the job's tiles do not suit it. A small file is flushed only once."""
    is_large = len(job.layout) > 1 and math.prod(job.shape) * dtype.itemsize > FLUSH_BYTES
    return fitted_to_tiles(form, job.layout.side, dtype) if is_large else form


def _has_moved(job: TileJob) -> bool:
    return any(part.plan.statistics.alignment.warp for part in job.parts)


def choose_encoding(
    pair: Pair, job: TileJob, options: Options, rendering: Rendering, form: Format, dtype: np.dtype[Any]
) -> Encoding:
    """How the values are stored. It warns if the type would ruin them."""
    if (nodata := rendering.own_nodata(dtype)) is None:
        check_values(pair, job, dtype, form)
        selection = pair.selection
        marked = options.nodata is None and any(band.marks_gaps for band in (*selection.sharp, *selection.bands))
        nodata = choose_nodata(selection.bands, job, dtype, marked or pair.outline is not None)
    flags = tuple(band for band, label in enumerate(rendering.labels) if label.resampling == "nearest")
    if options.align == "pan" and any(band.label.resampling for band in pair.selection.carried) and _has_moved(job):
        warn("align pan moves only the bands that are sharpened, so those that are only resampled lie where the MS did")
    return Encoding(dtype, nodata, flags)


def output_labels(rendering: Rendering, job: TileJob) -> list[Label]:
    """The output bands' labels. A stated bit depth is dropped if the MS's values exceed it."""
    if any(part.plan.statistics.highest > part.scene.highest for part in job.parts):
        return [replace(label, bits=None) for label in rendering.labels]
    return rendering.labels
