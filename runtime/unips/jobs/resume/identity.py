"""All that a result's pixels depend on, which a resumed run must match."""

import json
from dataclasses import asdict

from unips.fusion.fuse import METHOD
from unips.imagery.files.pair import Pair
from unips.inference.bundle import SHIPPED, Bundle, ModelInfo
from unips.jobs.output.encoding import Encoding
from unips.jobs.output.rendering import Rendering
from unips.jobs.output.value_checks import band_means
from unips.jobs.report.contents import file_name
from unips.jobs.request import FileRequest
from unips.jobs.resume.journal import Identity
from unips.jobs.tiles.job import TileJob


def identity_of(
    pair: Pair, job: TileJob, request: FileRequest, info: ModelInfo, rendering: Rendering, encoding: Encoding
) -> Identity:
    """The options, each under its flag, and then what came of them on these inputs.

    The tags of the result's origin complete it. They hold the steps, whether those were given or the model's own.
    """
    bands, is_shipped = pair.selection.bands, info.digest == Bundle.open(SHIPPED).info.digest
    options = request.pixel_options() | {"steps": None}
    return {
        **{f"--{name}": json.dumps(value, sort_keys=True, default=str) for name, value in options.items()},
        "method": [METHOD, info.digest if is_shipped else None],
        "inputs": pair.stamps.for_journal(),
        "statistics": band_means(job),
        "bands": [(file_name(band), band.index) for band in bands],
        "nodata": str(([band.label.nodata for band in (*pair.selection.sharp, *bands)], encoding.nodata)),
        "tile": asdict(job.layout),
        "calibration": rendering.scaling and [f"{value:.9g}" for band in rendering.scaling for value in band],
        "peak": [part.plan.statistics.peak.value for part in job.parts if part.plan.statistics.peak],
        "stretch": rendering.stretch and str(rendering.stretch),
    }
