"""Sharpening from files to a file."""

import math
import os
import warnings
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from unips import __version__
from unips.console import PROGRESS, showing_progress
from unips.errors import InputError, InputWarning, without_secrets
from unips.fusion.fuse import METHOD
from unips.fusion.statistics.findings import finding_tags
from unips.imagery.files.pair import Pair
from unips.imagery.labels import Label
from unips.imagery.nodata.coverage import Coverage
from unips.inference.bundle import SHIPPED, Bundle, ModelInfo
from unips.inference.machine import return_freed_memory
from unips.inference.sampler import Network
from unips.jobs.destination import check_output
from unips.jobs.encoding import Encoding, choose_nodata
from unips.jobs.formats import FileOptions, check_creation_options, choose_format, fitted_to_tiles, is_off
from unips.jobs.job import Job, Runner, prepare_job
from unips.jobs.profile import tiff_profile, write_metadata
from unips.jobs.writer import FLUSH_BYTES, SceneWriter
from unips.options import Options
from unips.workers import Workers

SPARSE_BELOW = 0.1  # A mosaic whose data cover less than this share of it gives a sparse GeoTIFF.


def _means(job: Job) -> list[float]:
    """The mean of each band that is sharpened."""
    return [
        float(mean) for part in job.parts for group in part.plan.statistics.groups for mean in group.radiometry.mean
    ]


def _warn_of_clipping(means: list[float], dtype: np.dtype[Any]) -> None:
    if means and dtype.kind != "f" and (max(means) > np.iinfo(dtype).max or min(means) < np.iinfo(dtype).min):
        message = f"the bands' means run from {min(means):g} to {max(means):g}, and dtype {dtype} clips them"
        warnings.warn(message, InputWarning, stacklevel=2)


def _warn_of_rounding(job: Job, dtype: np.dtype[Any]) -> None:
    """Warn if the bands' usual detail is under half a count, as that of reflectance from 0 to 1 is."""
    groups = [group for part in job.parts for group in part.plan.statistics.groups]
    detail = max((np.abs(group.radiometry.backward).max() for group in groups), default=0)
    if dtype.kind != "f" and 0 < detail < 0.5:
        highest = max(part.plan.statistics.highest for part in job.parts)
        message = f"the bands' values reach {highest:g}, and dtype {dtype} rounds their detail away: scale them first"
        warnings.warn(message, InputWarning, stacklevel=2)


def _labels(pair: Pair, job: Job) -> list[Label]:
    """The output bands' labels. A stated bit depth is dropped if the MS's values exceed it."""
    labels = [band.label for band in pair.selection.bands]
    if any(part.plan.statistics.highest > part.scene.highest for part in job.parts):
        return [replace(label, bits=None) for label in labels]
    return labels


def _tags(job: Job, options: Options, info: ModelInfo, backend: str) -> dict[str, Any]:
    """The output's UNIPS_* tags: the model, the options, and what the first pass measured."""
    model = f"{info.name} {info.digest[:12]}"
    tags = {
        "version": __version__,
        "model": model if info.trained else f"{model} (random weights)",
        "engine": backend,
        "steps": int(options.steps or info.steps),
        "reuse": bool(options.reuse),
        "guidance": float(options.guidance),
        "consistent": bool(options.consistent),
        "align": options.align,
    }
    if job.parts:
        first = job.parts[0]
        tags |= finding_tags(first.scene, first.plan.statistics.alignment, options)
    return tags


def _identity(pair: Pair, job: Job, info: ModelInfo, encoding: Encoding, file: FileOptions) -> dict[str, Any]:
    """All that the pixels depend on, apart from the tags. A resumed run must match it."""
    bands, is_shipped = pair.selection.bands, info.digest == Bundle.open(SHIPPED).info.digest
    return {
        "method": [METHOD, info.digest if is_shipped else None],
        "inputs": pair.stamps.for_journal(),
        "statistics": _means(job),
        "bands": [(os.path.basename(without_secrets(band.raster.first.location)), band.index) for band in bands],
        "window": [[span.start, span.stop] for span in pair.area],
        "nodata": str(([band.label.nodata for band in (*pair.selection.sharp, *bands)], encoding.nodata)),
        "tile": asdict(job.layout),
        "dtype": encoding.dtype.name,
        "format": [file.cog, sorted(f"{key}={value}".upper() for key, value in file.chosen.items())],
    }


def _write_tiles(
    job: Job, runner: Runner, encoding: Encoding, writer: SceneWriter, coverage: Coverage | None, progress: bool
) -> None:
    """Fuse and write the tiles that are not done yet. A nearly empty mosaic skips those outside `coverage`."""
    if coverage and coverage.cells.mean() >= SPARSE_BELOW:
        coverage = None
    done = len(writer.checksums)
    bar = tqdm(total=len(job.layout), initial=done, unit="tiles", disable=not progress, bar_format=PROGRESS)
    with bar, closing(job.cores(runner, done)) as cores:
        for tile, image in cores:
            if coverage and not coverage.touches(*tile.window):
                writer.skip()
            else:
                writer.write(encoding(image))
            bar.update()


def write_scene(
    pair: Pair,
    out: Path,
    options: Options,
    file: FileOptions,
    network: Network,
    backend: str,
    workers: Workers,
    runner: Runner,
    progress: bool,
) -> None:
    """Sharpen `pair` into the file `out`. `backend` names the back end and its precision, for the file's tags."""
    selection, count = pair.selection, len(pair.selection.bands)
    check_output(out, pair, file.overwrite)
    dtype = np.dtype(file.dtype_name) if file.dtype else np.result_type(*(band.dtype for band in selection.bands))
    form = choose_format(out, file, count, dtype)
    check_creation_options(file, form, count, dtype)
    if pair.pan_must_stay and options.align == "auto":
        options = replace(options, align="pan")
    with showing_progress(progress):
        job = prepare_job(pair.composite, options, network, workers)
    return_freed_memory()
    _warn_of_clipping(_means(job), dtype)
    if any(np.dtype(band.dtype).kind == "f" for band in selection.bands):
        _warn_of_rounding(job, dtype)
    if len(job.layout) > 1 and math.prod(job.shape) * dtype.itemsize > FLUSH_BYTES:
        form = fitted_to_tiles(form, job.layout.side, dtype)

    marked = options.nodata is None and any(band.marks_gaps for band in (*selection.sharp, *selection.bands))
    encoding = Encoding(dtype, choose_nodata(selection.bands, job, dtype, marked))
    tags = _tags(job, options, network.info, backend)
    profile = tiff_profile(pair.frame, count, encoding, form)
    identity = tags | _identity(pair, job, network.info, encoding, file)
    writer = SceneWriter(out, job.layout, profile, form.conversion, identity, file, workers)
    coverage = None if encoding.nodata is None or is_off(file.chosen, "SPARSE_OK") else pair.composite.coverage
    with writer.writing(lambda dataset: write_metadata(dataset, pair.frame, _labels(pair, job), tags)):
        try:
            _write_tiles(replace(job, layout=writer.layout), runner, encoding, writer, coverage, progress)
        except InputError:
            pair.stamps.check_files()  # A file that is being rewritten looks damaged.
            raise
        pair.stamps.check_files()
        pair.stamps.check_links()
