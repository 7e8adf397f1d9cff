"""The report of what was measured and chosen for a result. Each result holds its own, and docs/report.md defines it."""

import json
import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from unips import __version__
from unips.errors import InputError, without_secrets
from unips.fusion.statistics.findings import finding_tags
from unips.host.gdal import with_sidecars
from unips.imagery.files.pair import Pair
from unips.imagery.files.rasters import Band
from unips.imagery.files.reader import RasterFile
from unips.imagery.scene import Scene
from unips.inference.bundle import ModelInfo
from unips.jobs.output.formats import WRITTEN_DRIVERS
from unips.jobs.output.rendering import Rendering
from unips.jobs.tiles.job import PlannedScene, TileJob
from unips.options import Options

FORMAT, VERSION = "unips report", 1
TAG = "UNIPS_REPORT"

Report = dict[str, Any]


def file_name(band: Band) -> str:
    """The name of a band's file, with no folder, password or signature."""
    return os.path.basename(without_secrets(band.raster.first.location))


def _bands(pair: Pair, rendering: Rendering) -> list[dict[str, Any]]:
    return [
        {
            "name": label.name,
            "file": file_name(band),
            "band": band.index,
            "sharpened": band in pair.selection.coarse,
            "resampling": band.label.resampling if band in pair.selection.carried else None,
            "unit": label.unit,
            "scale": label.scale,
            "offset": label.offset,
        }
        for band, label in zip(pair.selection.bands, rendering.labels, strict=True)
    ]


def _findings(part: PlannedScene, scene: Scene, options: Options) -> dict[str, Any]:
    """The offset, blur and fit that the first pass measured, and what was done about them."""
    alignment, peak = part.plan.statistics.alignment, part.plan.statistics.peak
    warp, cloud = alignment.warp, part.plan.statistics.cloud
    return {
        "offset": [float(pixels) for pixels in warp.offset],
        "displacement": round(float(warp.displacement.largest), 2) if warp.displacement else 0.0,
        "moved": {"auto": "pan", "pan": "ms"}.get(options.align) if warp else None,
        "mtf": [float(gain) for gain in scene.grids.mtf],
        "mtf_source": finding_tags(scene, alignment, options)["mtf_source"],
        "fit": None if alignment.fit is None else round(float(alignment.fit), 4),
        "cloud": cloud and round(cloud.share, 3),
        "peak": peak and peak.value,
        "matches": None if alignment.fit is None else bool(alignment.matches),
    }


def _measurements(job: TileJob, options: Options) -> list[dict[str, Any]]:
    """The first pass's findings for each group of bands that is fused together, with their numbers in the result."""
    found = []
    for index, part in enumerate(job.parts):
        numbers, scene = job.results_of(index)
        found.append({"bands": numbers, **_findings(part, scene, options)})
    return found


def _method(options: Options, info: ModelInfo, backend: str) -> dict[str, Any]:
    model = {"name": info.name, "digest": info.digest, "trained": info.trained, "engine": backend}
    return {
        "model": None if options.fast else model,
        "steps": int(options.steps or info.steps),
        "guidance": float(options.guidance),
        "reuse": bool(options.reuse),
        "consistent": bool(options.consistent),
        "statistics": options.statistics,
    }


def _without_nan(report: Report) -> Report:
    return json.loads(json.dumps(report), parse_constant=lambda _: None)  # JSON has no NaN.


def make_report(
    pair: Pair,
    job: TileJob,
    options: Options,
    info: ModelInfo,
    backend: str,
    rendering: Rendering,
    dtype: np.dtype[Any],
    digests: tuple[str, str],
    warnings: Sequence[str],
) -> Report:
    """`digests` are those of the options and of the inputs, by which a batch knows its finished results."""
    rows, columns = pair.area
    report = {
        "format": FORMAT,
        "version": VERSION,
        "unips": __version__,
        "request": digests[0],
        "inputs": digests[1],
        "pan": list(dict.fromkeys(map(file_name, pair.selection.sharp))),
        "bands": _bands(pair, rendering),
        "left_out": list(pair.selection.left_out),
        "window": [columns.start, rows.start, pair.frame.width, pair.frame.height],
        "georeferencing": pair.frame.placed_by,
        "cutline": pair.outline is not None,
        "dtype": dtype.name,
        "reflectance": rendering.scaling is not None,
        "stretch": rendering.stretch and asdict(rendering.stretch),
        **_method(options, info, backend),
        "measured": _measurements(job, options),
        "warnings": list(warnings),
    }
    return _without_nan(report)


def array_report(job: TileJob, options: Options, info: ModelInfo, backend: str, warnings: Sequence[str]) -> Report:
    """The report of a result that is no file. It has those of a file's keys that do not describe files."""
    findings = {"measured": _measurements(job, options), "warnings": list(warnings)}
    heading = {"format": FORMAT, "version": VERSION, "unips": __version__}
    return _without_nan({**heading, **_method(options, info, backend), **findings})


def stored_tags(path: Path) -> dict[str, str]:
    """The UNIPS_* tags of an image file. There are none if it is anything but a result."""
    try:
        with with_sidecars(), closing(RasterFile(path, drivers=WRITTEN_DRIVERS)) as file:
            return {key: value for key, value in file.dataset.tags().items() if key.startswith("UNIPS_")}
    except InputError:
        return {}


def stored_report(path: Path, tags: dict[str, str]) -> Report | None:
    """The report among a result's tags. The first release wrote none."""
    if TAG not in tags:
        return None
    try:
        report = json.loads(tags[TAG])
        is_later = report["version"] > VERSION
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"the report in {path} is damaged") from None
    if is_later:
        raise InputError(f"{path} has a report of version {report['version']}: upgrade unips to read it")
    return report
