"""Sharpening from files to a file."""

import json
import math
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from unips import __version__
from unips.arrays import Array
from unips.console import PROGRESS, showing_progress
from unips.errors import InputError
from unips.fusion.fuse import METHOD
from unips.fusion.statistics.findings import finding_tags
from unips.host.blas import one_blas_thread
from unips.host.machine import return_freed_memory
from unips.imagery.files.pair import Pair
from unips.imagery.geometry.outline import Outline
from unips.imagery.labels import Label
from unips.inference.bundle import SHIPPED, Bundle, ModelInfo
from unips.inference.sampler import Network
from unips.jobs.destination import check_output
from unips.jobs.encoding import Encoding, choose_nodata
from unips.jobs.formats import check_creation_options, check_size, choose_format, fitted_to_tiles, is_off
from unips.jobs.job import Job, Runner, prepare_job
from unips.jobs.profile import tiff_profile, write_metadata
from unips.jobs.rendering import Rendering, output_dtype
from unips.jobs.report import Report, file_name, make_report
from unips.jobs.request import Request
from unips.jobs.tiling import Tile
from unips.jobs.value_checks import band_means, check_values
from unips.jobs.writer import FLUSH_BYTES, Prepared, SceneWriter
from unips.options import Options
from unips.workers import Workers

SPARSE_BELOW = 0.1  # A mosaic whose data cover less than this share of it gives a sparse GeoTIFF.

Encode = Callable[[Array], NDArray[Any]]


def _labels(rendering: Rendering, job: Job) -> list[Label]:
    """The output bands' labels. A stated bit depth is dropped if the MS's values exceed it."""
    if any(part.plan.statistics.highest > part.scene.highest for part in job.parts):
        return [replace(label, bits=None) for label in rendering.labels]
    return rendering.labels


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
        tags |= finding_tags(job.results_of(0)[1], job.parts[0].plan.statistics.alignment, options)
    return tags


def _identity(
    pair: Pair, job: Job, info: ModelInfo, rendering: Rendering, encoding: Encoding, request: Request
) -> dict[str, Any]:
    """All that the pixels depend on, apart from the tags. A resumed run must match it."""
    file = request.file
    bands, is_shipped = pair.selection.bands, info.digest == Bundle.open(SHIPPED).info.digest
    return {
        "method": [METHOD, info.digest if is_shipped else None],
        "inputs": pair.stamps.for_journal(),
        "statistics": band_means(job),
        "bands": [(file_name(band), band.index) for band in bands],
        "window": [[span.start, span.stop] for span in pair.area],
        "nodata": str(([band.label.nodata for band in (*pair.selection.sharp, *bands)], encoding.nodata)),
        "tile": asdict(job.layout),
        "dtype": encoding.dtype.name,
        "format": [file.cog, sorted(f"{key}={value}".upper() for key, value in file.chosen.items())],
        # Each of these is None if it is not used, which matches the journals from before it existed.
        "cutline": request.area.cutline_digest,
        "reflectance": rendering.scaling and [f"{value:.9g}" for band in rendering.scaling for value in band],
        "peak": [part.plan.statistics.peak.value for part in job.parts if part.plan.statistics.peak] or None,
        "rgb": rendering.stretch and asdict(rendering.stretch),
    }


def _only_inside(outline: Outline, runner: Runner) -> Runner:
    """A runner that fuses only the tiles which give a pixel inside the outline. The others are empty."""

    def run(job: Job, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        def is_needed(tile: Tile) -> bool:
            return bool(outline.mask(*(slice(side.start, side.stop + job.layout.blend) for side in tile.core)).any())

        to_submit, to_yield = tee((tile, is_needed(tile)) for tile in tiles)
        with closing(runner(job, (tile for tile, needed in to_submit if needed))) as results:
            for _, needed in to_yield:
                yield next(results) if needed else None

    return run


def _cores(pair: Pair, job: Job, runner: Runner, first: int, sparse: bool) -> Generator[Array | None, None, None]:
    """Each tile's core from the `first` on. If `sparse`, a nearly empty mosaic's empty tiles are None."""
    coverage, outline = pair.composite.coverage if sparse else None, pair.outline
    if coverage and coverage.cells.mean() >= SPARSE_BELOW:
        coverage = None
    with closing(job.cores(_only_inside(outline, runner) if outline else runner, first)) as cores:
        for tile, image in cores:
            if coverage and not coverage.touches(*tile.window):
                yield None
            else:
                yield np.where(outline.mask(*tile.core), image, np.nan) if outline else image


def _write_tiles(
    cores: Generator[Array | None, None, None], encode: Encode, writer: SceneWriter, workers: Workers, progress: bool
) -> None:
    """The `workers` encode and compress the cores, and this thread writes them in order."""

    def prepare(image: Array | None) -> Prepared | None:
        return None if image is None else writer.prepare(encode(image))

    count, done = len(writer.layout), len(writer.checksums)
    bar = tqdm(total=count, initial=done, unit="tiles", disable=not progress, bar_format=PROGRESS)
    with bar, one_blas_thread(), closing(cores), closing(workers.pipeline(prepare, cores)) as tiles:
        for tile in tiles:
            if tile is None:
                writer.skip()
            else:
                writer.write(tile)
            bar.update()


def write_scene(
    pair: Pair,
    out: Path,
    request: Request,
    network: Network,
    backend: str,
    workers: Workers,
    runner: Runner,
    progress: bool,
    warnings: Sequence[str],
) -> Report:
    """Sharpen `pair` into the file `out`, and return the report that it holds.

    `backend` names the back end and its precision. `warnings` is the list in which the run's are being collected.
    """
    options, file, info = request.options, request.file, network.info
    selection, count = pair.selection, len(pair.selection.bands)
    check_output(out, pair, file.overwrite)
    dtype = output_dtype(file, pair)
    form = choose_format(out, file, count, dtype)
    check_size(out, form, pair.frame.shape)
    check_creation_options(file, form, count, dtype)
    if pair.pan_must_stay and options.align == "auto":
        options = replace(options, align="pan")
    rendering = Rendering.of(pair, file, dtype)
    with showing_progress(progress):
        job = prepare_job(pair.composite, options, network, workers)
    return_freed_memory()
    if len(job.layout) > 1 and math.prod(job.shape) * dtype.itemsize > FLUSH_BYTES:
        form = fitted_to_tiles(form, job.layout.side, dtype)

    if (nodata := rendering.own_nodata(dtype)) is None:
        check_values(pair, job, dtype, form)
        marked = options.nodata is None and any(band.marks_gaps for band in (*selection.sharp, *selection.bands))
        nodata = choose_nodata(selection.bands, job, dtype, marked or pair.outline is not None)
    encoding, border = Encoding(dtype, nodata), None
    if not info.is_legacy:  # With no nodata value, the border keeps its values, and a mask marks it.
        job = replace(job, hides_border=nodata is not None)
        border = job.has_pan if nodata is None and job.has_border else None
    tags = _tags(job, options, info, backend)
    report = make_report(pair, job, options, info, backend, rendering, dtype, request.digest(info), warnings)
    identity = tags | _identity(pair, job, info, rendering, encoding, request)
    profile, labels = tiff_profile(pair.frame, count, encoding, form), _labels(rendering, job)
    writer = SceneWriter(out, job.layout, profile, form.conversion, identity, file, workers, border)
    sparse = nodata is not None and not is_off(file.chosen, "SPARSE_OK")
    with writer.writing(
        lambda dataset: write_metadata(dataset, pair.frame, labels, tags | {"report": json.dumps(report)})
    ):
        try:
            cores = _cores(pair, replace(job, layout=writer.layout), runner, len(writer.checksums), sparse)
            _write_tiles(cores, lambda image: encoding(rendering(image)), writer, workers, progress)
        except InputError:
            pair.stamps.check_files()  # A file that is being rewritten looks damaged.
            raise
        pair.stamps.check_files()
        pair.stamps.check_links()
    return report
