"""A result's UNIPS_* tags."""

from typing import Any

from unips import __version__
from unips.fusion.statistics.findings import finding_tags
from unips.inference.bundle import ModelInfo
from unips.jobs.request import FileRequest
from unips.jobs.tiles.job import TileJob
from unips.options import Options
from unips.options.declaring import items_of

ALWAYS_TAGGED = "reuse", "guidance", "consistent", "align"  # Earlier releases wrote these even at their defaults.
NEVER_TAGGED = "format", "creation_options"  # The file itself shows these.


def origin_tags(job: TileJob, options: Options, info: ModelInfo, backend: str) -> dict[str, Any]:
    """The release, the model and its steps, and what the first pass measured."""
    model = f"{info.name} {info.digest[:12]}"
    tags = {
        "version": __version__,
        "model": model if info.trained else f"{model} (random weights)",
        "engine": backend,
        "steps": int(options.steps or info.steps),
    }
    if job.parts:
        tags |= finding_tags(job.results_of(0)[1], job.parts[0].plan.statistics.alignment, options)
    return tags


def option_tags(request: FileRequest) -> dict[str, str]:
    """The options that changed the pixels. A list is written as on the command line."""
    values = {name: value for name, value in request.changed_options().items() if name not in NEVER_TAGGED}
    values |= {name: type(getattr(Options, name))(getattr(request.options, name)) for name in ALWAYS_TAGGED}
    return {name: ",".join(map(str, items_of(value))) for name, value in values.items()}
