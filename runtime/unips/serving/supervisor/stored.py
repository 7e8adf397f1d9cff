"""Serving a repository that is stored on a volume, as NVIDIA's container does. Never run on a GPU.

Triton gets a private copy of our models. So the volume may be read-only, and may change under a running server.
"""

import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from unips.errors import ModelError, ServerError
from unips.fusion.statistics.mosaic import MOSAIC
from unips.host.machine import default_threads
from unips.inference.backends import Choice, cuda
from unips.inference.backends.tensorrt import import_tensorrt
from unips.inference.bundle import GRAPHS, WEIGHTS, Bundle
from unips.inference.engines import EngineSet
from unips.inference.loader import tiles_in_flight
from unips.serving.admission import cuda_failure
from unips.serving.names import DEFAULT, ROLES, model_name, split_stem
from unips.serving.repository.aliases import stored_aliases, write_alias
from unips.serving.repository.configs import FOLLOWS_CORES, first_pass_instances, instances, parameters
from unips.serving.repository.layout import (
    BUILD_SCRIPT,
    CONFIG,
    ONNX,
    PLAN,
    bundle_folder,
    record_digest,
    stored_bundle,
    stored_stems,
)
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.server import Server, supervising
from unips.serving.supervisor.versions import Versions, warn_of_stray_versions
from unips.storage.formats import sha256
from unips.storage.ownership import is_our_model

PROBE_SECONDS = 10.0


def _run_engines_in_process(repository: Path, bundle: Bundle, engines: EngineSet, stem: str) -> None:
    """Give the sampler its own TensorRT back end, which keeps its inputs in place and replays a CUDA graph.

    A BLS call cannot do that: Triton's TensorRT backend copies every input into its own buffers, at each step.
    """
    for graph in GRAPHS:
        shutil.copyfile(repository / model_name(graph, stem) / PLAN, repository / bundle_folder(stem) / f"{graph}.plan")
    for unused in {*GRAPHS, "fetch"} - {"mit"}:
        shutil.rmtree(repository / model_name(unused, stem), ignore_errors=True)
    lanes = tiles_in_flight(Choice(engines.target, engines.precision, default_threads()), bundle.info)
    for role in ("prepare", "bridge", "tiles"):
        config = repository / model_name(role, stem) / CONFIG
        text = config.read_text()
        if 'key: "lanes"' not in text:
            text += parameters(lanes=lanes)
        if role != "prepare":
            # One instance, since processes take turns on a GPU and each would load the engines.
            text = re.sub(r"(?m)^instance_group .*\]\n", instances(1), text)
            text += parameters(backend=engines.target, precision=engines.precision)
        config.write_text(text)


def _fit_to_cores(config: Path) -> None:
    """Give the first pass the instances that suit this machine. Earlier releases always gave it one."""
    ours = rf"(?m)^(instance_group .*{re.escape(FOLLOWS_CORES)}\n|{re.escape(instances(1))})"
    config.write_text(re.sub(ours, first_pass_instances(default_threads()), config.read_text()))


def _copy_model(source: Path, out: Path) -> None:
    """Copy a model's first version, without its weights. Unlike `copytree`'s, the copy is always writable."""
    out.mkdir()
    for path in source.iterdir():
        if path.is_dir() and (path.name == "1" or not path.name.isdecimal()):
            _copy_model(path, out / path.name)
        elif path.is_file() and path.name != WEIGHTS:
            shutil.copyfile(path, out / path.name)


def _check_graphs(models: Path, copy: Path, bundle: Bundle, stem: str) -> None:
    """Refuse a version whose graphs, as they are in `copy`, Triton would fail to load."""
    engines, rebuild = EngineSet.of(bundle), f"in this container, run sh {models / BUILD_SCRIPT}"
    needs_plans = (bundle.folder / WEIGHTS).is_file()
    if needs_plans and not engines:
        raise ModelError(f"it has no engines: {rebuild}")
    if (
        needs_plans
        and engines
        and (misfit := engines.misfit(import_tensorrt("tensorrt").__version__, cuda.architecture()))
    ):
        raise ModelError(f"it {misfit}: {rebuild}")
    for graph in GRAPHS:
        name = Path(model_name(graph, stem), PLAN if needs_plans else ONNX)
        if not (copy / name).is_file() or sha256(copy / name) != bundle.manifest["files"].get(graph + name.suffix):
            raise ModelError(f"{models / name} is missing or damaged: write the repository again")


def _stage_stem(models: Path, bls: bool, stem: str, out: Path) -> str:
    """Copy one bundle's models to `out`, and give its name."""
    bundle = stored_bundle(models, stem)
    for name in (model_name(role, stem) for role in ("", *ROLES)):
        if (models / name).is_dir():
            _copy_model(models / name, out / name)
    if split_stem(stem)[1]:
        _check_graphs(models, out, bundle, stem)
    record_digest(out, bundle, stem)
    _fit_to_cores(out / model_name("prepare", stem) / CONFIG)
    engines = EngineSet.of(bundle)
    if engines and not bls and all((out / model_name(graph, stem) / PLAN).is_file() for graph in GRAPHS):
        _run_engines_in_process(out, bundle, engines, stem)
    return bundle.info.name


def _find_versions(models: Path, name: str) -> dict[int, Path]:
    parts = {stem: split_stem(stem) for stem in stored_stems(models)}
    return {number: models / bundle_folder(stem) for stem, (own, number) in parts.items() if own == name and number}


def stage_repository(models: Path, out: Path, bls: bool) -> list[Versions]:
    """Copy our models to `out`, and link the user's others. It gives what follows each model that has versions."""
    out.mkdir()
    warn_of_stray_versions(models)
    for model in filter(Path.is_dir, models.iterdir()):
        if not is_our_model(model) and model.name != "lost+found" and not model.name.startswith("."):
            (out / model.name).symlink_to(model.absolute())
    aliases, followed = stored_aliases(models), []
    for name in sorted({DEFAULT, *(split_stem(stem)[0] for stem in stored_stems(models))}):
        others = [alias for alias, stem in aliases.items() if split_stem(stem)[0] == name != alias]
        if _find_versions(models, name):
            find = partial(_find_versions, models, name)
            followed.append(Versions(out, [name, *others], find, lambda _, *to: _stage_stem(models, bls, *to)))
            followed[-1].begin()
        else:
            _stage_stem(models, bls, name, out)
            for alias in others:
                write_alias(out, alias, name)
    return followed


def _check_gpu(server: Server, stem: str) -> None:
    """MiT runs in Triton's own process. If that has lost the GPU, requests fail before any of our code sees why."""
    error = server.infer(model_name("mit", stem), {"mosaic": [1, 2, MOSAIC, MOSAIC]}, PROBE_SECONDS)
    if error and cuda.is_fatal(RuntimeError(error)):
        raise ServerError(cuda_failure(error))


def serve_stored(models: Path, program: Sequence[str], settings: ServerSettings, bls: bool = False) -> None:
    """Serve until SIGTERM, and drain. `program` is Triton's command, and its log goes to our own output."""
    with suppress(KeyboardInterrupt), supervising(settings) as supervisor:
        followed = stage_repository(models, supervisor.repository, bls)
        with supervisor.run(program, os.environ, log=None) as server:
            server.duties = [each.follow for each in followed]
            while True:
                _check_gpu(server, stored_aliases(supervisor.repository).get(DEFAULT, DEFAULT))
                server.watch(PROBE_SECONDS)
