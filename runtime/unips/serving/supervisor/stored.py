"""Serving a repository that is stored on a volume, as NVIDIA's container does. Never run on a GPU.

Triton gets a private copy of our models. So the volume may be read-only, and may change under a running server.
"""

import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from unips.errors import ServerError
from unips.fusion.statistics.mosaic import MOSAIC
from unips.host.machine import default_threads
from unips.inference.backends import Choice, cuda
from unips.inference.bundle import GRAPHS, MANIFEST, WEIGHTS, Bundle
from unips.inference.engines import EngineSet
from unips.inference.loader import tiles_in_flight
from unips.serving.admission import cuda_failure
from unips.serving.names import model_name
from unips.serving.repository.configs import FOLLOWS_CORES, first_pass_instances, instances, parameters
from unips.serving.repository.layout import BUNDLE, CONFIG, PLAN, TEMPLATE, record_digest
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.server import Server, supervising

PROBE_SECONDS = 10.0


def _run_engines_in_process(repository: Path, bundle: Bundle, engines: EngineSet) -> None:
    """Give the sampler its own TensorRT back end, which keeps its inputs in place and replays a CUDA graph.

    A BLS call cannot do that: Triton's TensorRT backend copies every input into its own buffers, at each step.
    """
    for graph in GRAPHS:
        shutil.copyfile(repository / model_name(graph) / PLAN, repository / BUNDLE / f"{graph}.plan")
    for unused in {*GRAPHS, "fetch"} - {"mit"}:
        shutil.rmtree(repository / model_name(unused), ignore_errors=True)
    for name in ("bridge", "tiles"):
        config = repository / model_name(name) / CONFIG
        # One instance, since processes take turns on a GPU and each would load the engines.
        text = re.sub(r"(?m)^instance_group .*\]\n", instances(1), config.read_text())
        if 'key: "lanes"' not in text:
            text += parameters(
                lanes=tiles_in_flight(Choice(engines.target, engines.precision, default_threads()), bundle.info)
            )
        config.write_text(text + parameters(backend=engines.target, precision=engines.precision))


def _fit_to_cores(config: Path) -> None:
    """Give the first pass the instances that suit this machine. Earlier releases always gave it one."""
    ours = rf"(?m)^(instance_group .*{re.escape(FOLLOWS_CORES)}\n|{re.escape(instances(1))})"
    config.write_text(re.sub(ours, first_pass_instances(default_threads()), config.read_text()))


def _copy_model(source: Path, out: Path) -> None:
    """Copy a model's folder, without its weights. Unlike `copytree`'s, the copy is writable if the source is not."""
    out.mkdir()
    for path in source.iterdir():
        if path.is_dir():
            _copy_model(path, out / path.name)
        elif path.name != WEIGHTS:
            shutil.copyfile(path, out / path.name)


def stage_repository(models: Path, out: Path, bls: bool) -> None:
    """Copy our models to `out`, and link the user's others."""
    out.mkdir()
    ours = {model.name for model in TEMPLATE.iterdir() if model.is_dir()}
    ours |= set(map(model_name, (*GRAPHS, "finish")))  # Only the first release had the last of these.
    for model in filter(Path.is_dir, models.iterdir()):
        if model.name in ours:
            _copy_model(model, out / model.name)
        elif model.name != "lost+found" and not model.name.startswith("."):
            (out / model.name).symlink_to(model.absolute())
    if (out / BUNDLE / MANIFEST).is_file():
        bundle = Bundle.open(out / BUNDLE)
        record_digest(out, bundle)
        _fit_to_cores(out / model_name("prepare") / CONFIG)
        engines = EngineSet.of(bundle)
        if engines and not bls and all((out / model_name(graph) / PLAN).is_file() for graph in GRAPHS):
            _run_engines_in_process(out, bundle, engines)


def _check_gpu(server: Server) -> None:
    """MiT runs in Triton's own process. If that has lost the GPU, requests fail before any of our code sees why."""
    error = server.infer(model_name("mit"), {"mosaic": [1, 2, MOSAIC, MOSAIC]}, PROBE_SECONDS)
    if error and cuda.is_fatal(RuntimeError(error)):
        raise ServerError(cuda_failure(error))


def serve_stored(models: Path, program: Sequence[str], settings: ServerSettings, bls: bool = False) -> None:
    """Serve until SIGTERM, and drain. `program` is Triton's command, and its log goes to our own output."""
    with suppress(KeyboardInterrupt), supervising(settings) as supervisor:
        stage_repository(models, supervisor.repository, bls)
        with supervisor.run(program, os.environ, log=None) as server:
            while True:
                _check_gpu(server)
                server.watch(PROBE_SECONDS)
