"""One set of options, ready to be run on any number of inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unips.errors import OutputError, collecting_warnings, record_warning
from unips.imagery.files.pair import open_pair
from unips.imagery.files.reader import PathLike
from unips.inference.sampler import Network
from unips.jobs.job import Runner
from unips.jobs.report import Report
from unips.jobs.request import Request
from unips.jobs.to_file import write_scene
from unips.storage.atomic import check_destination, write_json
from unips.workers import Workers


@dataclass(frozen=True)
class FileTask:
    """A request, and what it runs on."""

    request: Request
    network: Network
    backend: str  # The back end and its precision, for the result's tags.
    workers: Workers
    runner: Runner
    progress: bool

    def run(
        self, pan: PathLike, ms: PathLike | Sequence[PathLike] | None, out: Path, report_path: Path | None = None
    ) -> Report:
        """Sharpen these inputs into `out`, and return the report. With no `ms`, `pan` is a product."""
        request, file = self.request, self.request.file
        if report_path and report_path.resolve() == out.resolve():
            raise OutputError(f"the report and the result would both be written to {out}: name another file")
        with collecting_warnings(file.strict) as warnings:
            if not self.network.info.trained:  # The warning itself was issued when the model was loaded.
                record_warning(f"model {self.network.info.name} has random weights")
            all_bands = request.options.reads_all_bands(self.network.info.takes_any_bands)
            with open_pair(pan, ms, request.options, request.area, file.rgb, all_bands) as pair:
                if report_path:
                    check_destination(report_path, [*pair.selection.paths, *request.area.paths], file.overwrite)
                report = write_scene(
                    pair, out, request, self.network, self.backend, self.workers, self.runner, self.progress, warnings
                )
        if report_path:
            write_json(report_path, report)
        return report
