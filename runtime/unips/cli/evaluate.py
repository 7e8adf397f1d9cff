"""`unips evaluate`."""

import argparse
import warnings
from pathlib import Path
from typing import Any

from unips.cli.flags import add_model_flags, add_option_flags, model_options, option_keywords
from unips.console import one_line
from unips.errors import InputError, InputWarning, OutputError
from unips.limits import check_number
from unips.options import Options

SUMMARY = "score a model on your scenes, beside cubic interpolation, Brovey, Gram-Schmidt and MTF-GLP"
SHEET_SCENES = 12


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "paths",
        nargs="+",
        type=Path,
        metavar="PATH",
        help="a PAN and then its MS files; or folders of scenes, and benchmarks' .h5 or .mat files",
    )
    add(
        "--size",
        type=int,
        default=1280,
        metavar="PIXELS",
        help="the side of each scene's PAN crop (default: %(default)s)",
    )
    add("--reduced-only", action="store_true", help="skip the slower scores at full resolution")
    add("--json", type=Path, metavar="FILE", help="write the scores as JSON")
    add("--csv", type=Path, metavar="FILE", help="write the scores as CSV")
    add("--sheet", type=Path, metavar="PNG", help=f"draw crops and error maps of the first {SHEET_SCENES} scenes")
    add("--overwrite", action="store_true", help="replace those files if they exist")
    add("-q", "--quiet", action="store_true", help="print only the table")
    add_option_flags(parser, Options)
    add_model_flags(parser)


def run(args: argparse.Namespace) -> int:
    options = Options(**option_keywords(args, Options))
    check_number("--size", args.size, 32, 8192, whole=True)
    from tqdm import tqdm

    from unips.evaluation import report
    from unips.evaluation.inputs import read_trials
    from unips.evaluation.pictures import save_sheet
    from unips.evaluation.protocol import score
    from unips.imagery.scene import Scene
    from unips.inference.loader import Loader
    from unips.jobs.tiles.job import prepare_job, threaded
    from unips.storage.atomic import check_destination
    from unips.workers import Workers

    outputs = [path for path in (args.json, args.csv, args.sheet) if path]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise OutputError("--json, --csv and --sheet must name different files")
    for path in outputs:
        check_destination(path, args.paths, args.overwrite)
    loader = Loader.choose(**model_options(args), fast=options.fast)
    network, workers = loader.network(), Workers(loader.tiles_in_flight)

    def sharpen(scene: Scene) -> Any:
        return prepare_job(scene, options, network, workers, report=False).assemble(threaded(network, workers))

    rows, panels, failures, count = [], [], [], 0
    with workers:
        for trial in tqdm(read_trials(args.paths, args.size, options), unit=" scenes", disable=args.quiet, leave=False):
            if isinstance(trial, InputError):
                failures.append(str(trial))
                continue
            try:
                outcome = score(trial, sharpen, options, not args.reduced_only, workers)
            except InputError as error:
                failures.append(str(error) if trial.name in str(error) else f"{trial.name}: {error}")
                continue
            rows += report.rows_of(trial.name, outcome)
            count += 1
            if args.sheet and count <= SHEET_SCENES:
                panels += report.sheet_rows(one_line(trial.name), outcome)
    if len(failures) == 1 and not rows:
        raise InputError(failures[0])
    for failure in failures:
        warnings.warn(f"not scored: {failure}", InputWarning, stacklevel=1)
    if not rows:
        raise InputError("no scene could be scored")
    if count > 1:
        rows += report.mean_rows(rows)
    print("\n".join(map(one_line, report.table(rows))))
    for path in filter(None, (args.json, args.csv)):
        report.write_scores(path, rows, as_csv=path is args.csv)
    if args.sheet:
        save_sheet(args.sheet, panels, zoom=2)
    return 1 if failures else 0
