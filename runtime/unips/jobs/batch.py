"""Sharpening many products into one folder."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from urllib.parse import unquote, urlsplit

from unips.errors import InputError, OutputError, UnipsError, warnings_about, without_secrets
from unips.imagery.files.reader import PathLike
from unips.jobs.report.contents import VERSION, Report
from unips.jobs.to_file import FileSharpener
from unips.storage.atomic import check_destination, make_folder, write_json
from unips.storage.formats import read_versioned

FORMAT = "unips batch report"
_SUFFIXES = re.compile(r"(_MTL)?(\.(safe|zip|tar|t?gz|t?bz2|t?xz|json|geojson|xml|txt|imd|til))+$", re.IGNORECASE)
# Every product of its family has an index file of this name, so the folder's name is used.
_COMMON_NAME = re.compile(r"MTD_\w+|manifest|metadata|item|VOL_\w+|SPOT_(LIST|PROD|VOL)|DeliveryMetadata", re.I)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """What became of one product of a batch. A failed one has an `error`, and the others a `report`."""

    product: str
    out: Path
    status: Literal["done", "skipped", "failed"]
    error: str | None = None
    report: Report | None = None


def result_name(product: PathLike) -> str:
    """The name of a product's folder, archive or index file, without its suffixes."""
    text = os.fspath(product)
    is_link = "://" in text and not os.path.exists(text)
    path = Path(unquote(urlsplit(text).path) if is_link else os.path.abspath(text))
    name = _SUFFIXES.sub("", path.name)
    if _COMMON_NAME.fullmatch(name) and not os.path.isdir(text):
        name = _SUFFIXES.sub("", path.parent.name)
    return name or "result"


def _outputs(products: Sequence[PathLike], folder: Path, suffix: str) -> dict[str, Path]:
    """Each product's output. Two that would share one are refused, in any letter case."""
    if isinstance(products, str | os.PathLike) or not all(isinstance(each, str | os.PathLike) for each in products):
        raise InputError("products must be a list of paths")
    outputs, owners = {}, dict[str, str]()
    for product in [os.fspath(each) for each in products]:
        out = folder / f"{result_name(product)}{suffix}"
        owner = owners.setdefault(out.name.casefold(), product)
        if owner == product:
            outputs[product] = out
        elif os.path.realpath(owner) != os.path.realpath(product):
            raise InputError(f"{owner} and {product} would both be written to {out}: rename one, or leave it out")
    return outputs


def _check_report_path(path: Path, products: list[str], outputs: list[Path], overwrite: bool) -> None:
    """An earlier batch's report is replaced, so that the same command can be run again."""
    if path.resolve() in [out.resolve() for out in outputs]:
        raise OutputError(f"the report and a result would both be written to {path}: name another file")
    try:
        is_ours = path.is_file() and bool(read_versioned(path, FORMAT, VERSION))
    except UnipsError:
        is_ours = False
    check_destination(path, products, overwrite or is_ours)


def _attempt(product: str, out: Path, task: FileSharpener) -> Outcome:
    shown, file = without_secrets(product), task.request.file
    try:
        if out.exists() and not file.overwrite:
            report = task.check_finished(product, out)
            if file.strict and report["warnings"]:
                raise InputError(f"{out} exists, but strict allows no warning, and it had one: {report['warnings'][0]}")
            return Outcome(shown, out, "skipped", report=report)
        with warnings_about(out.stem):
            return Outcome(shown, out, "done", report=task.run(product, None, out))
    except (UnipsError, OSError, MemoryError) as error:
        return Outcome(shown, out, "failed", error=without_secrets(str(error)) or "out of memory")


def run_batch(products: Sequence[PathLike], folder: Path, task: FileSharpener, report: Path | None) -> list[Outcome]:
    """Run the task on each product that has no result yet, and go on past those that fail."""
    file = task.request.file
    outputs = _outputs(products, folder, file.suffix)
    make_folder(folder)
    if report:
        _check_report_path(report, [*outputs, *task.request.area.paths], list(outputs.values()), file.overwrite)
    outcomes = []
    for number, (product, out) in enumerate(outputs.items(), 1):
        log.info("product %d of %d: %s", number, len(outputs), without_secrets(product))
        outcomes.append(_attempt(product, out, task))
    if report:
        results = [vars(outcome) | {"out": str(outcome.out)} for outcome in outcomes]
        write_json(report, {"format": FORMAT, "version": VERSION, "results": results})
    return outcomes
