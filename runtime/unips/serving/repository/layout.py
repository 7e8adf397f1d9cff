"""Laying out a Triton model repository for a bundle, from the models in `triton_repo/`."""

import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from unips.errors import ModelError
from unips.host.machine import default_threads
from unips.inference.backend_table import CONTAINER_TENSORRT, GPU_BACKENDS
from unips.inference.backends import Choice
from unips.inference.bundle import GRAPHS, MANIFEST, WEIGHTS, Bundle
from unips.inference.engines import EngineSet, build_command
from unips.inference.loader import tiles_in_flight
from unips.serving.names import DEFAULT, model_name
from unips.serving.repository.configs import NO_TF32, first_pass_instances, graph_config, instances, parameters
from unips.storage.atomic import staged_folder

_PACKAGED = Path(__file__).parents[1] / "triton_repo"
# A wheel has the first of these folders, and a checkout the second.
TEMPLATE = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[4] / "triton_repo"
CONFIG = "config.pbtxt"
PUBLIC_MODELS = "unips", "unips_uint16"
DIGEST = "weights_sha256"  # Each public model's config has this parameter.
PLAN, BUILD_SCRIPT = Path("1", "model.plan"), "build_plans.sh"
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


def record_digest(repository: Path, bundle: Bundle) -> None:
    """Put the digest of the bundle's weights in the public models' configs, in place of any that is there."""
    for config in (repository / name / CONFIG for name in PUBLIC_MODELS):
        if config.is_file():
            text = re.sub(rf'(?m)^parameters {{ key: "{DIGEST}".*\n', "", config.read_text())
            config.write_text(text.rstrip() + "\n" + parameters(**{DIGEST: bundle.info.digest}))


def _write_models(bundle: Bundle, folder: Path, left_out: Sequence[str], additions: Mapping[str, str]) -> None:
    """Copy the template's models, append these `additions` to their configs, and copy the bundle's manifest."""
    ignore = shutil.ignore_patterns("__pycache__", "README.md", *map(model_name, left_out))
    shutil.copytree(TEMPLATE, folder, dirs_exist_ok=True, ignore=ignore, copy_function=shutil.copyfile)
    (folder / BUNDLE).mkdir()
    shutil.copyfile(bundle.folder / MANIFEST, folder / BUNDLE / MANIFEST)
    record_digest(folder, bundle)
    for name, text in additions.items():
        with (folder / model_name(name) / CONFIG).open("a") as config:
            config.write(text)


def _add_model(folder: Path, graph: str, config: str) -> Path:
    """Make the folder of a graph's model, with this config."""
    model = folder / model_name(graph)
    (model / "1").mkdir(parents=True)
    (model / CONFIG).write_text(config)
    return model


def _additions(cores: int, loops: int, deadline: float | None, **settings: object) -> dict[str, str]:
    """The text to append to each Python model's config. The sampler gets `loops` instances and these `settings`."""
    limit = "" if deadline is None else parameters(deadline=deadline)
    lanes = parameters(lanes=settings["lanes"]) if "lanes" in settings else ""  # A request's memory depends on it.
    first_pass_config = first_pass_instances(cores) + lanes + limit
    sampler_config = instances(loops) + parameters(**settings) + limit
    return {"prepare": first_pass_config, "bridge": sampler_config, "tiles": sampler_config}


def lay_out_python(bundle: Bundle, out: Path, choice: Choice, deadline: float | None = None) -> None:
    """A repository that needs only Triton's Python backend.

    The steps run in the bridge's own process, so the conditioning and the state are never copied between models.
    """
    count = 1 if choice.backend in GPU_BACKENDS else max(choice.threads // THREADS_PER_INSTANCE, 1)
    cores, choice = choice.threads, replace(choice, threads=choice.threads // count)
    settings = {"backend": choice.backend, "precision": choice.precision, "threads": choice.threads}
    additions = _additions(cores, count, deadline, lanes=tiles_in_flight(choice, bundle.info), **settings)
    with staged_folder(out, str(BUNDLE / MANIFEST), "unips repository") as folder:
        _write_models(bundle, folder, ["fetch"], additions)
        for name in bundle.manifest["files"].keys() - (set() if choice.backend == "torch" else {WEIGHTS}):
            shutil.copyfile(bundle.file(name), folder / BUNDLE / name)
        model = _add_model(folder, "mit", graph_config(bundle, "mit", "python") + instances(1) + parameters(**settings))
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
) -> None:
    """A repository for NVIDIA's container, with the graphs on its own `onnxruntime` or `tensorrt` backend.

    For `tensorrt` it takes the bundle's engines, if any, and the weights from which the container builds others.
    """
    engines, on_gpu = EngineSet.of(bundle), device == "gpu"
    if engines and engines.target == backend:
        _check_engines(bundle, engines, tensorrt)
    # The bridge asks for its tensors on GPU 0, so the graphs must run there.
    settings = "instance_group [ { count: 1 kind: KIND_GPU gpus: [0] } ]\n" if on_gpu else instances(1)
    if on_gpu and backend == "onnxruntime":
        settings += NO_TF32
    with staged_folder(out, str(BUNDLE / MANIFEST), "unips repository") as folder:
        additions = _additions(default_threads(), NATIVE_LOOPS, deadline, device=device)
        _write_models(bundle, folder, [] if on_gpu else ["fetch"], additions)
        for graph in GRAPHS:
            model = _add_model(folder, graph, NEVER_RUN + graph_config(bundle, graph, backend) + settings)
            if backend == "onnxruntime":
                shutil.copyfile(bundle.file(f"{graph}.onnx"), model / "1" / "model.onnx")
            elif engines and engines.target == backend:
                shutil.copyfile(bundle.file(f"{graph}.plan"), model / PLAN)
        if backend == "tensorrt":
            shutil.copyfile(bundle.file(WEIGHTS), folder / BUNDLE / WEIGHTS)
            build = 'exec python3 -m unips_export.container --models "$(dirname "$0")" --build-only "$@"\n'
            (folder / BUILD_SCRIPT).write_text(f"#!/bin/sh\n{NEVER_RUN}{build}", "utf-8", newline="\n")
