"""Sharpening from files to a file."""

import os
import warnings
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from unips import __version__
from unips.errors import InputWarning
from unips.fusion.findings import finding_tags
from unips.fusion.fuse import METHOD
from unips.imagery.pair import Pair
from unips.inference.bundle import SHIPPED, Bundle
from unips.inference.sampler import Network
from unips.jobs.job import Job, Runner, prepare_job
from unips.jobs.profile import (
    Encoding,
    FileOptions,
    check_creation_options,
    choose_encoding,
    tiff_profile,
    write_metadata,
)
from unips.jobs.writer import SceneWriter
from unips.options import Options
from unips.storage.atomic import check_destination

PROGRESS = "{desc}{percentage:3.0f}%|{bar}| {n}/{total} tiles, {elapsed} gone, {remaining} left"


def _stamps(paths: list[str]) -> list[Any]:
    """Enough of each input to notice that it has changed."""
    return [
        (path, os.stat(path).st_size, os.stat(path).st_mtime_ns) if os.path.isfile(path) else path for path in paths
    ]


def _warn_of_clipping(job: Job, encoding: Encoding) -> None:
    means = np.concatenate([group.radiometry.mean for group in job.plan.survey.groups])
    if encoding.dtype.kind != "f":
        limits = np.iinfo(encoding.dtype)
        if means.max() > limits.max or means.min() < limits.min:
            message = (
                f"the bands' means run from {means.min():g} to {means.max():g}, and dtype {encoding.dtype} clips them"
            )
            warnings.warn(message, InputWarning, stacklevel=2)


def write_scene(
    pair: Pair,
    out: Path,
    options: Options,
    file: FileOptions,
    network: Network,
    engine: str,
    runner: Runner,
    progress: bool,
) -> None:
    """`engine` names the back end and precision, for the file's tags."""
    check_destination(out, pair.paths, file.overwrite)
    job = prepare_job(pair.scene, options, network)
    pair = replace(pair, scene=job.scene)  # alignment may have moved the MS off part of the PAN
    encoding = choose_encoding(pair, job.plan.survey, file)
    _warn_of_clipping(job, encoding)
    profile = tiff_profile(pair, encoding, file)
    check_creation_options(profile, file)
    tags = {
        "version": __version__,
        "model": f"{network.info.name} {network.info.digest[:12]}{'' if network.info.trained else ' (random weights)'}",
        "engine": engine,
        "steps": job.plan.steps,
        "reuse": bool(options.reuse),
        "guidance": float(options.guidance),
        "consistent": bool(options.consistent),
        "align": options.align,
        **finding_tags(job.scene, job.plan),
    }
    identity = tags | {
        "method": [METHOD, Bundle.open(SHIPPED).info.digest],
        "inputs": _stamps(pair.paths),
        "statistics": [group.radiometry.mean.tolist() for group in job.plan.survey.groups],
        "bands": [(band.file.location, band.index) for band in pair.bands],
        "nodata": str((pair.nodata, encoding.nodata)),
        "tile": asdict(job.layout),
        "dtype": encoding.dtype.name,
        "format": [file.cog, sorted(f"{key}={value}".upper() for key, value in file.creation_options.items())],
    }
    writer = SceneWriter(out, job.layout, profile, identity, file)
    with writer.writing(lambda dataset: write_metadata(dataset, pair, tags)):
        job, done = replace(job, layout=writer.layout), len(writer.checksums)
        bar = tqdm(total=len(job.layout), initial=done, disable=not progress, bar_format=PROGRESS, smoothing=0.05)
        with bar, closing(job.cores(runner, done)) as cores:
            for _, image in cores:
                writer.write(encoding(image))
                bar.update()
