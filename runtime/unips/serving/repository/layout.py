"""Laying out a Triton model repository for a bundle, from the models in `triton_repo/`."""

import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from unips.errors import ModelError
from unips.host.machine import default_threads
from unips.inference.backend_table import CONTAINER_TENSORRT, GPU_BACKENDS
from unips.inference.backends import Choice
from unips.inference.bundle import GRAPHS, MANIFEST, WEIGHTS, Bundle
from unips.inference.engines import EngineSet, build_command
from unips.inference.loader import tiles_in_flight
from unips.serving.names import DEFAULT, PUBLIC_ROLES, model_name, split_name
from unips.serving.repository.configs import (
    NO_TF32,
    first_pass_instances,
    for_stem,
    graph_config,
    instances,
    only_version,
    parameters,
)
from unips.storage.atomic import staged_folder
from unips.storage.ownership import is_our_model

_PACKAGED = Path(__file__).parents[1] / "triton_repo"
# A wheel has the first of these folders, and a checkout the second.
TEMPLATE = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[4] / "triton_repo"
CONFIG = "config.pbtxt"
ENSEMBLES = "", "uint16"  # These are their roles.
DIGEST = "weights_sha256"  # Each public model's config has this parameter.
ONNX, PLAN, BUILD_SCRIPT = Path("1", "model.onnx"), Path("1", "model.plan"), "build_plans.sh"
NATIVE_LOOPS = 2  # The bridge has so many instances when its graphs are on Triton's own backends.
THREADS_PER_INSTANCE = 4  # Past this, a second instance serves more requests than more threads do.
NEVER_RUN = "# Never run on a GPU, nor on this native backend.\n"
GRAPH_MODEL = """from unips.serving.python_models.graph import GraphModel


class TritonPythonModel(GraphModel):
    pass
"""


def bundle_folder(stem: str = DEFAULT) -> Path:
    """Where in a repository the models with this stem keep their bundle."""
    return Path(model_name("bridge", stem), "1", "bundle")


BUNDLE = bundle_folder()


def record_digest(repository: Path, bundle: Bundle, stem: str) -> None:
    """Put the digest of the bundle's weights in the ensembles' configs, in place of any that is there."""
    for config in (repository / model_name(role, stem) / CONFIG for role in ENSEMBLES):
        if config.is_file():
            text = re.sub(rf'(?m)^parameters {{ key: "{DIGEST}".*\n', "", config.read_text())
            config.write_text(text.rstrip() + "\n" + parameters(**{DIGEST: bundle.info.digest}))


def _add_model(repository: Path, role: str, stem: str, config: str) -> Path:
    """Make the folder of a model, with this config. New weights get new models, so it has only one version."""
    model = repository / model_name(role, stem)
    (model / "1").mkdir(parents=True)
    (model / CONFIG).write_text(for_stem(config, role, stem) + only_version(1))
    return model


def _write_models(bundle: Bundle, out: Path, stem: str, left_out: Sequence[str], additions: Mapping[str, str]) -> None:
    """Copy the template's models, append these `additions` to their configs, and copy the bundle's manifest."""
    for template in TEMPLATE.glob(f"*/{CONFIG}"):
        if (role := split_name(template.parent.name)[1]) not in left_out:
            model = _add_model(out, role, stem, template.read_text() + additions.get(role, ""))
            for path in filter(Path.is_file, (template.parent / "1").iterdir()):
                shutil.copyfile(path, model / "1" / path.name)
    (out / bundle_folder(stem)).mkdir()
    shutil.copyfile(bundle.folder / MANIFEST, out / bundle_folder(stem) / MANIFEST)
    record_digest(out, bundle, stem)


def _additions(cores: int, loops: int, deadline: float | None, **settings: object) -> dict[str, str]:
    """The text to append to each Python model's config. The sampler gets `loops` instances and these `settings`."""
    limit = "" if deadline is None else parameters(deadline=deadline)
    lanes = parameters(lanes=settings["lanes"]) if "lanes" in settings else ""  # A request's memory depends on it.
    first_pass_config = first_pass_instances(cores) + lanes + limit
    sampler_config = instances(loops) + parameters(**settings) + limit
    return {"prepare": first_pass_config, "bridge": sampler_config, "tiles": sampler_config}


def lay_out_python(
    bundle: Bundle, out: Path, choice: Choice, deadline: float | None = None, stem: str = DEFAULT
) -> None:
    """Add a bundle's models to the repository `out`. They need only Triton's Python backend.

    The steps run in the bridge's own process, so the conditioning and the state are never copied between models.
    """
    count = 1 if choice.backend in GPU_BACKENDS else max(choice.threads // THREADS_PER_INSTANCE, 1)
    cores, choice = choice.threads, replace(choice, threads=choice.threads // count)
    settings = {"backend": choice.backend, "precision": choice.precision, "threads": choice.threads}
    additions = _additions(cores, count, deadline, lanes=tiles_in_flight(choice, bundle.info), **settings)
    _write_models(bundle, out, stem, ["fetch"], additions)
    for name in bundle.manifest["files"].keys() - (set() if choice.backend == "torch" else {WEIGHTS}):
        shutil.copyfile(bundle.file(name), out / bundle_folder(stem) / name)
    model = _add_model(out, "mit", stem, graph_config(bundle, "mit", "python") + instances(1) + parameters(**settings))
    (model / "1" / "model.py").write_text(GRAPH_MODEL)


def _check_engines(bundle: Bundle, engines: EngineSet, tensorrt: str) -> None:
    """Refuse engines that the container's version of TensorRT cannot load."""
    if engines.misfit(tensorrt):
        raise ModelError(
            f"{bundle.folder} has engines from TensorRT {engines.version}, and the container has {tensorrt}:"
            f" run {build_command(bundle, 'cpu')}, and the container will build its own. For another image, give"
            " --tensorrt VERSION"
        )


def lay_out_native(
    bundle: Bundle,
    out: Path,
    backend: str,
    device: str,
    deadline: float | None = None,
    tensorrt: str = CONTAINER_TENSORRT,
    stem: str = DEFAULT,
) -> None:
    """Add a bundle's models to the repository `out`, with the graphs on Triton's `onnxruntime` or `tensorrt` backend.

    For `tensorrt` it takes the bundle's engines, if any, and the weights from which the container builds others.
    """
    engines, on_gpu = EngineSet.of(bundle), device == "gpu"
    if engines and engines.target == backend:
        _check_engines(bundle, engines, tensorrt)
    # The bridge asks for its tensors on GPU 0, so the graphs must run there.
    settings = "instance_group [ { count: 1 kind: KIND_GPU gpus: [0] } ]\n" if on_gpu else instances(1)
    if on_gpu and backend == "onnxruntime":
        settings += NO_TF32
    additions = _additions(default_threads(), NATIVE_LOOPS, deadline, device=device)
    _write_models(bundle, out, stem, [] if on_gpu else ["fetch"], additions)
    for graph in GRAPHS:
        model = _add_model(out, graph, stem, NEVER_RUN + graph_config(bundle, graph, backend) + settings)
        if backend == "onnxruntime":
            shutil.copyfile(bundle.file(f"{graph}.onnx"), model / ONNX)
        elif engines and engines.target == backend:
            shutil.copyfile(bundle.file(f"{graph}.plan"), model / PLAN)
    if backend == "tensorrt":
        shutil.copyfile(bundle.file(WEIGHTS), out / bundle_folder(stem) / WEIGHTS)
        build = 'exec python3 -m unips_export.container --models "$(dirname "$0")" --build-only "$@"\n'
        (out / BUILD_SCRIPT).write_text(f"#!/bin/sh\n{NEVER_RUN}{build}", "utf-8", newline="\n")


def replacing_repository(out: Path) -> AbstractContextManager[Path]:
    """Give an empty repository, whose models replace all that unips wrote in `out` if the block succeeds."""
    return staged_folder(out, str(BUNDLE / MANIFEST), "unips repository")


def stored_stems(repository: Path) -> list[str]:
    """The stems of the bundles that unips wrote in a repository."""
    names = (split_name(model.name) for model in repository.iterdir() if model.is_dir() and is_our_model(model))
    return sorted({stem for stem, role in names if role not in PUBLIC_ROLES})


def stored_bundle(repository: Path, stem: str) -> Bundle:
    folder = repository / bundle_folder(stem)
    if not (folder / MANIFEST).is_file():
        raise ModelError(f"{folder} holds no bundle: write the repository again, with unips repository")
    return Bundle.open(folder)
