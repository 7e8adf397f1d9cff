"""Sharpening from files to a file."""

import json
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from unips.arrays import Array
from unips.console import showing_progress, tile_progress
from unips.errors import InputError, OutputError, collecting_warnings, ignoring_warnings, record_warning
from unips.host.blas import one_blas_thread
from unips.host.machine import return_freed_memory
from unips.imagery.files.capture import capture_tags
from unips.imagery.files.pair import Pair, open_pair
from unips.imagery.files.reader import PathLike
from unips.imagery.geometry.frame import NOT_ON_A_MAP
from unips.inference.sampler import Network
from unips.jobs.output.formats import is_off
from unips.jobs.output.profile import tiff_profile, write_metadata
from unips.jobs.output.rendering import Rendering
from unips.jobs.output.settling import checked_format, choose_encoding, format_for_tiles, output_labels
from unips.jobs.output.tile_file import Prepared
from unips.jobs.output.writer import OutputFile, SceneWriter
from unips.jobs.report.contents import Report, make_report
from unips.jobs.report.shown import shown_stretches
from unips.jobs.report.tags import option_tags, origin_tags
from unips.jobs.request import FileRequest
from unips.jobs.resume.finished import finished_report, inputs_digest
from unips.jobs.resume.identity import identity_of
from unips.jobs.resume.work_folder import WorkFolder
from unips.jobs.tiles.cores import cores_of
from unips.jobs.tiles.job import Runner, TileJob, prepare_job
from unips.storage.atomic import check_destination, write_json
from unips.workers import Workers

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FileSharpener:
    """One request and what it runs on, ready for any number of inputs."""

    request: FileRequest
    network: Network
    backend: str  # It names the back end and its precision, for the result's tags.
    workers: Workers
    runner: Runner

    def run(
        self, pan: PathLike, ms: PathLike | Sequence[PathLike] | None, out: Path, report_path: Path | None = None
    ) -> Report:
        """Sharpen these inputs into `out`, and return the report. With no `ms`, `pan` is a product."""
        request, file, info = self.request, self.request.file, self.network.info
        if report_path and report_path.resolve() == out.resolve():
            raise OutputError(f"the report and the result would both be written to {out}: name another file")
        with collecting_warnings(file.strict) as warnings:
            if not info.trained:  # The warning itself was issued when the model was loaded.
                record_warning(f"model {info.name} has random weights")
            with self._open(pan, ms) as pair:
                if report_path:
                    check_destination(report_path, [*pair.selection.paths, *request.area.paths], file.overwrite)
                if file.resume and not file.overwrite and os.path.isfile(out) and WorkFolder(out).finish_clean_up():
                    report = finished_report(pair, out, request.digest(info))
                else:
                    report = self._sharpen(pair, out, warnings)
        if report_path:
            write_json(report_path, report)
        return report

    def check_finished(self, product: PathLike, out: Path) -> Report:
        """The report of `out`, which exists. It is an error unless that is this product's result for this request."""
        with ignoring_warnings(), self._open(product, None) as pair:
            report = finished_report(pair, out, self.request.digest(self.network.info))
        with suppress(OutputError):  # Another run may hold the folder.
            WorkFolder(out).finish_clean_up()
        return report

    def _open(self, pan: PathLike, ms: PathLike | Sequence[PathLike] | None) -> AbstractContextManager[Pair]:
        request = self.request
        all_bands = request.options.reads_all_bands(self.network.info.takes_any_bands)
        return open_pair(pan, ms, request.options, request.area, request.file.rgb, all_bands)

    def _sharpen(self, pair: Pair, out: Path, warnings: Sequence[str]) -> Report:
        """Check the format, run the first pass, describe the file, and write it. `warnings` is still collecting."""
        request, info = self.request, self.network.info
        digests = request.digest(info), inputs_digest(pair)
        if pair.pan_must_stay and request.options.align == "auto":
            request = replace(request, options=replace(request.options, align="pan"))
        options, file = request.options, request.file
        form, dtype = checked_format(out, pair, file)
        rendering = Rendering.of(pair, file, dtype, request.stretch)
        shown = shown_stretches(file, rendering, pair.composite)

        with showing_progress(file.progress):
            job = prepare_job(pair.composite, options, self.network, self.workers)
        return_freed_memory()

        form = format_for_tiles(form, job, dtype)
        encoding, mask = choose_encoding(pair, job, options, rendering, form, dtype), None
        if not info.is_legacy:  # With no nodata value, the border keeps its values, and a mask marks it.
            job = replace(job, hides_border=encoding.nodata is not None)
            mask = job.has_pan if encoding.nodata is None and job.has_border else None
        report = make_report(pair, job, options, info, self.backend, rendering, dtype, digests, warnings) | {
            "shown": shown
        }
        origin = origin_tags(job, options, info, self.backend)
        tags = option_tags(request) | origin | {"report": json.dumps(report)}
        labels, inherited = output_labels(rendering, job), capture_tags(pair.selection)
        metadata = partial(write_metadata, frame=pair.frame, labels=labels, inherited=inherited, tags=tags)
        profile = tiff_profile(pair.frame, job.shape[0], encoding, form)

        identity = origin | identity_of(pair, job, request, info, rendering, encoding)
        output = OutputFile(out, profile, metadata, form.conversion, mask)
        writer = SceneWriter(output, job.layout, identity, file, self.workers)
        with writer.writing():
            try:
                self._write_tiles(pair, job, lambda image: encoding(rendering(image)), writer)
            except InputError:
                pair.stamps.check_files()  # A file that is being rewritten looks damaged.
                raise
            pair.stamps.check_files()
            pair.stamps.check_links()
        if remark := NOT_ON_A_MAP.get(pair.frame.placed_by):
            log.info("the result is %s", remark)
        return report

    def _write_tiles(
        self, pair: Pair, job: TileJob, encode: Callable[[Array], NDArray[Any]], writer: SceneWriter
    ) -> None:
        """The workers fuse, encode and compress the tiles that are not yet done. This thread writes them in order."""

        def prepare(image: Array | None) -> Prepared | None:
            return None if image is None else writer.tiles.prepare(encode(image))

        file, layout, done = self.request.file, writer.tiles.layout, len(writer.checksums)
        sparse = writer.output.profile["nodata"] is not None and not is_off(file.chosen, "SPARSE_OK")
        cores = cores_of(pair, replace(job, layout=layout), self.runner, done, sparse)
        bar = tile_progress(file.progress, done, len(layout))
        with bar as advance, one_blas_thread(), closing(cores), closing(self.workers.pipeline(prepare, cores)) as tiles:
            for tile in tiles:
                writer.write(tile)
                advance()
