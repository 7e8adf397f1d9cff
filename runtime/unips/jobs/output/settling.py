"""Settling a result's format before the first pass, and how its values are stored after it."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from unips.imagery.files.pair import Pair
from unips.imagery.labels import Label
from unips.jobs.output.destination import check_output
from unips.jobs.output.encoding import Encoding, choose_nodata
from unips.jobs.output.formats import Format, check_creation_options, check_size, choose_format, fitted_to_tiles
from unips.jobs.output.rendering import Rendering, output_dtype
from unips.jobs.output.tile_file import FLUSH_BYTES
from unips.jobs.output.value_checks import check_values
from unips.jobs.tiles.job import TileJob
from unips.options import FileOptions, Options


def checked_format(out: Path, pair: Pair, file: FileOptions) -> tuple[Format, np.dtype[Any]]:
    """The format and the data type. All that could be refused of them is refused now, before any work is done."""
    check_output(out, pair, file.overwrite)
    dtype, bands = output_dtype(file, pair), len(pair.selection.bands)
    form = choose_format(out, file, bands, dtype)
    check_size(out, form, pair.frame.shape)
    check_creation_options(file, form, bands, dtype)
    return form, dtype


def format_for_tiles(form: Format, job: TileJob, dtype: np.dtype[Any]) -> Format:
    """The same format, by way of a copy if the job's tiles do not suit it. A small file is flushed only once."""
    is_large = len(job.layout) > 1 and math.prod(job.shape) * dtype.itemsize > FLUSH_BYTES
    return fitted_to_tiles(form, job.layout.side, dtype) if is_large else form


def choose_encoding(
    pair: Pair, job: TileJob, options: Options, rendering: Rendering, form: Format, dtype: np.dtype[Any]
) -> Encoding:
    """How the values are stored. It warns if the type would ruin them."""
    if (nodata := rendering.own_nodata(dtype)) is None:
        check_values(pair, job, dtype, form)
        selection = pair.selection
        marked = options.nodata is None and any(band.marks_gaps for band in (*selection.sharp, *selection.bands))
        nodata = choose_nodata(selection.bands, job, dtype, marked or pair.outline is not None)
    return Encoding(dtype, nodata)


def output_labels(rendering: Rendering, job: TileJob) -> list[Label]:
    """The output bands' labels. A stated bit depth is dropped if the MS's values exceed it."""
    if any(part.plan.statistics.highest > part.scene.highest for part in job.parts):
        return [replace(label, bits=None) for label in rendering.labels]
    return rendering.labels
