"""The stages, each of which prints what it finds and raises an error if it fails. Never run on a GPU.

They import PyTorch only when they need it, so that the driver's verdict comes at once.
"""

import importlib.util
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from unips.errors import BackendError, UnipsError
from unips.inference.backend_table import BACKENDS
from unips.inference.backends import Choice, cuda
from unips.inference.bundle import GRAPHS, Bundle
from unips.inference.engines import EngineSet, printing_failure_log
from unips.inference.sampler import Sampler
from unips_export import pytorch
from unips_export.diagnose.report import SKIPPED_STATUS

ENGINE_PRECISION = "fp16"


class Skipped(Exception):
    """This machine lacks something that only this stage needs."""


def driver(device: str) -> None:
    if device == "cpu":
        print("No GPU is used. The kernels run in Triton's interpreter, so the times mean nothing.")
        return
    if shutil.which("nvidia-smi"):
        query = "--query-gpu=name,driver_version,compute_cap,memory.total"
        subprocess.run(["nvidia-smi", query, "--format=csv"], check=False)
    if reason := cuda.why_unavailable():
        raise BackendError(reason)
    major, minor = divmod(cuda.call("cudaDriverGetVersion") // 10, 100)
    print(f"The driver runs CUDA {major}.{minor}, and the GPU in use is sm {cuda.architecture()}")
    cuda.Stream().wait()  # This is the first call that needs a context.


def _require_kernels(device: str) -> None:
    if not importlib.util.find_spec("triton"):
        raise Skipped(BackendError.missing_extra("this stage", "kernels"))
    import torch

    if device == "cuda" and not torch.cuda.is_available():
        raise Skipped(f"PyTorch {torch.__version__} cannot use the GPU")


def kernels(device: str) -> None:
    _require_kernels(device)
    from unips_export.diagnose.kernels import check_kernels

    check_kernels(device)


def ptx(device: str) -> None:
    _require_kernels(device)
    from unips_export.diagnose.ptx import check_plugins

    check_plugins(device)


def _engines_for(kind: str, device: str) -> EngineSet:
    from unips_export.tensorrt.engines import best_target, describe_engines

    target = "cpu" if device == "cpu" else best_target()
    if target == "cpu":
        raise Skipped("it needs a GPU, and the tensorrt or the tensorrt-rtx extra")
    if kind == "plugins" and (target != "tensorrt" or not importlib.util.find_spec("triton")):
        raise Skipped("the plugins need the tensorrt and kernels extras")
    return describe_engines(target, ENGINE_PRECISION, standard_ops=kind != "plugins")


def build(kind: str, model: str, folder: Path, device: str) -> None:
    """Write a bundle, with engines unless it is for the torch back end, and do not run it yet."""
    from unips_export.build import write_bundle
    from unips_export.tensorrt.engines import add_engines
    from unips_model.checkpoint import load_checkpoint

    if kind == "torch":
        _require_kernels(device)
    engines, checkpoint = None if kind == "torch" else _engines_for(kind, device), load_checkpoint(model)
    folder.mkdir()
    bundle = write_bundle(checkpoint, folder)
    if engines:
        print(f"Building with {engines.target} {engines.version} in {engines.precision}")
        with printing_failure_log():
            bundle = add_engines(bundle, checkpoint.model, engines)
        for graph in GRAPHS:
            print(f"{graph}.plan has {bundle.file(f'{graph}.plan').stat().st_size:,} bytes")


def _samplers(bundle: Bundle) -> dict[tuple[str, str], Sampler]:
    """The bundle's engines, or else the torch back end in each precision. That needs no installed entry point here."""
    if engines := EngineSet.of(bundle):
        choice = Choice(engines.target, engines.precision, threads=1)
        return {(engines.target, engines.precision): Sampler(bundle.info, choice.open(bundle))}
    choices = [Choice("torch", precision, threads=1) for precision in BACKENDS["torch"]]
    return {("torch", each.precision): Sampler(bundle.info, pytorch.open_backend(bundle, each)) for each in choices}


def parity(bundle: Bundle, device: str) -> None:
    """Check whole runs against the PyTorch reference, which runs on the CPU."""
    from unips_export.verify.parity import RUNS, compare
    from unips_model.checkpoint import load_checkpoint

    runs, failures = RUNS, 0
    if device == "cpu":
        tiny = 1, 3, bundle.info.multiple * 2, bundle.info.multiple * 3, 2
        runs = {"two steps": (tiny, 2, 0.0), "the gradient": (tiny, *RUNS["the gradient"][1:])}
    for check in compare(bundle, load_checkpoint(bundle.folder).model, _samplers(bundle), runs):
        print(check)
        failures += not check.passed
    if failures:
        raise BackendError(f"the results differ from the reference in {failures} of the cases")


def timing(bundle: Bundle, device: str) -> None:
    from unips_export.diagnose.timing import time_beside_eager

    time_beside_eager(bundle, _samplers(bundle), device)


def main(argv: Sequence[str]) -> int:
    """`argv` is the device, a folder that the stages share, and the stage. An unforeseen error keeps its traceback."""
    device, work, *stage = argv
    try:
        match stage:
            case ["driver"]:
                driver(device)
            case ["kernels"]:
                kernels(device)
            case ["ptx"]:
                ptx(device)
            case ["build", kind, model, folder]:
                build(kind, model, Path(work, folder), device)
            case ["parity", _, _, folder]:
                parity(Bundle.open(Path(work, folder)), device)
            case ["timing", _, _, folder]:
                timing(Bundle.open(Path(work, folder)), device)
            case _:
                raise ValueError(f"there is no stage {stage}")
    except Skipped as reason:
        print(reason)
        return SKIPPED_STATUS
    except UnipsError as error:
        print(f"error: {error}")
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
