"""Telling whether a file that exists is the very result that is being asked for."""

import hashlib
from contextlib import closing
from pathlib import Path

from unips.errors import OutputError
from unips.host.gdal import with_sidecars
from unips.imagery.files.pair import Pair
from unips.imagery.files.reader import RasterFile
from unips.imagery.geometry.frame import Frame
from unips.jobs.output.formats import WRITTEN_DRIVERS
from unips.jobs.report.contents import Report, file_name, stored_report, stored_tags

PATCH = 32  # So many pixels a side, from the middle of the result, stand for the PAN's.


def inputs_digest(pair: Pair) -> str:
    """A hash of the inputs' names, places, dates and calibration, and of some pixels. It survives a copy or a move."""
    digest, selection = hashlib.sha256(), pair.selection
    for band in (*selection.sharp, *selection.bands):
        frame, label = band.raster.frame, band.label
        place = frame.transform and frame.transform[:6], frame.rpcs and (frame.rpcs.lat_off, frame.rpcs.long_off)
        facts = file_name(band), frame.shape, place, label.acquisition.iso_time, label.scale, label.offset
        digest.update(ascii(facts).encode())
    middles = [(side.start + side.stop) // 2 for side in pair.area]
    rows, columns = (
        slice(middle, min(middle + PATCH, side.stop)) for middle, side in zip(middles, pair.area, strict=True)
    )
    pan = selection.sharp[0]
    digest.update(pan.raster.read([pan.index], (rows, columns), [None]).tobytes())
    return digest.hexdigest()[:16]


def _is_of(pair: Pair, out: Path, report: Report) -> bool:
    """A report of 0.2.0 has no digest of its inputs, so the PAN's name and the result's place must do."""
    if "inputs" in report:
        return bool(report["inputs"] == inputs_digest(pair))
    with with_sidecars(), closing(RasterFile(out, drivers=WRITTEN_DRIVERS)) as file:
        found, wanted = Frame.of(file.dataset).transform, pair.frame.transform
    has_place = not (found and wanted) or found.almost_equals(wanted, 1e-6)
    return has_place and file_name(pair.selection.sharp[0]) in report.get("pan", ())


def finished_report(pair: Pair, out: Path, request: str) -> Report:
    """The report of an output that exists. It is an error unless that was made of these inputs, with these options."""
    report = stored_report(out, stored_tags(out))
    if report is None or report.get("request") != request:
        raise OutputError(f"{out} exists, and was not made with these options: give --overwrite to replace it")
    if not _is_of(pair, out, report):
        raise OutputError(f"{out} exists, and was made of other images: move it, or give --overwrite to replace it")
    return report
