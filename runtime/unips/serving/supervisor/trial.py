"""Trying a bundle in a process of its own, before a running server is given it.

A model that Triton has failed to load leaves the server unready, and one that crashes ends it.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

from unips.errors import ModelError, ignoring_warnings, last_error
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.inference.backends import Choice
from unips.inference.bundle import Bundle
from unips.inference.sampler import Sampler
from unips.jobs.tiles.job import prepare_job, threaded
from unips.options import Options
from unips.workers import SERIAL


def try_bundle(folder: Path, choice: Choice) -> None:
    """Raise an error unless the bundle gives finite results on this back end."""
    command = [sys.executable, "-P", "-m", __name__, str(folder), choice.backend, choice.precision]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if result.returncode:
        raise ModelError(f"it failed a trial: {last_error(result.stderr)}")


def _run(folder: str, backend: str, precision: str) -> None:
    bundle, ms = Bundle.open(Path(folder)), 1 + np.random.default_rng(0).random((4, 8, 8), np.float32)
    pan = ms.mean(0).repeat(4, 0).repeat(4, 1)
    network = Sampler(bundle.info, Choice(backend, precision, 1).open(bundle))
    for options in (Options(1), Options(2)):  # A single step has a graph of its own.
        with ignoring_warnings():
            job = prepare_job(scene_from_arrays(pan, ms, options), options, network)
        if not np.isfinite(job.assemble(threaded(network, SERIAL))).all():
            sys.exit("its results are not finite")


if __name__ == "__main__":
    _run(*sys.argv[1:])
