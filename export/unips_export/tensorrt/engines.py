"""Adding a GPU's engines to a bundle."""

import importlib.util
import json
import signal
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import onnx

from unips.errors import BackendError, OutputError, last_error, require_extra
from unips.inference.backends import cuda
from unips.inference.backends.tensorrt import MODULES, import_tensorrt
from unips.inference.bundle import GRAPHS, MANIFEST, Bundle, ModelInfo
from unips.inference.engines import EngineSet, failure_log
from unips.storage.atomic import make_folder, write_atomically, write_json
from unips.storage.formats import sha256
from unips_export.onnx.catalogue import graph_in
from unips_model.models import Model

BUILDER = "unips_export.tensorrt.builder"
RTX_GPUS = [80, 86, 89, 120, 121]  # TensorRT-RTX compiles its kernels at run time, so one engine serves them all.


def best_target() -> str:
    """The first of tensorrt, tensorrt-rtx and cpu that this machine has the GPU and the library for."""
    if cuda.why_unavailable() is None:
        for target, module in MODULES.items():
            if importlib.util.find_spec(module) and (target == "tensorrt" or cuda.architecture() in RTX_GPUS):
                return target
    return "cpu"


def describe_engines(target: str, precision: str, standard_ops: bool) -> EngineSet:
    """Describe the engines that this machine would build for `target`. Raise an error if it cannot build them."""
    if target == "tensorrt" and (reason := cuda.why_unavailable()):
        raise BackendError(f"--target tensorrt builds on the GPU that it is for, but {reason}; tensorrt-rtx needs none")
    version, plugins = import_tensorrt(target).__version__, target == "tensorrt" and not standard_ops
    if plugins:
        require_extra("building without --standard-ops", "kernels", "triton")
    return EngineSet(target, precision, version, [cuda.architecture()] if target == "tensorrt" else RTX_GPUS, plugins)


def engine_graph(name: str, model: Model, info: ModelInfo, precision: str, plugins: bool) -> onnx.ModelProto:
    """The ONNX graph that an engine is built from. It has the same inputs and outputs as the bundle's own graph."""
    return graph_in(precision, name, model, info, "tensorrt" if plugins else None)


def _run_builder(bundle: Bundle, sources: str, engines: EngineSet) -> None:
    """Run the builder in a child process. If it fails, or even crashes, keep its whole output."""
    description = json.dumps(asdict(engines))
    command = [sys.executable, "-X", "faulthandler", "-m", BUILDER, str(bundle.folder), sources, description]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False)
    if not result.returncode:
        return
    output = result.stdout.decode(errors="replace")
    crashed = result.returncode < 0
    cause = f"the builder ended on a signal ({signal.strsignal(-result.returncode)})" if crashed else last_error(output)
    log, where = f"{description}\n{output}", f"in {failure_log()}"
    try:
        make_folder(failure_log().parent)
        write_atomically(failure_log(), log.encode())
    except OutputError:
        print(log, file=sys.stderr)
        where = "above"
    advice = "; --standard-ops builds without the plugins" if engines.plugins else ""
    raise BackendError(f"{engines.target} failed: {cause}; the whole log is {where}{advice}")


def add_engines(bundle: Bundle, model: Model, engines: EngineSet) -> Bundle:
    """Build the engines in a child process, and add them to the bundle's folder and manifest."""
    with tempfile.TemporaryDirectory() as sources:
        for name in GRAPHS:
            onnx.save(
                engine_graph(name, model, bundle.info, engines.precision, engines.plugins), f"{sources}/{name}.onnx"
            )
        _run_builder(bundle, sources, engines)
    files = bundle.manifest["files"] | {f"{name}.plan": sha256(Path(bundle.folder, f"{name}.plan")) for name in GRAPHS}
    write_json(bundle.folder / MANIFEST, bundle.manifest | {"files": files, "engines": asdict(engines)})
    return Bundle.open(bundle.folder)
