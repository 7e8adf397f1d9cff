"""The stages, each of which prints what it finds and raises an error if it fails. Never run on a GPU.

They import PyTorch only when they need it, so that the driver's verdict comes at once.
"""

import importlib.util
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from unips.errors import BackendError, UnipsError
from unips.inference.backends import Choice, cuda
from unips.inference.bundle import GRAPHS, Bundle
from unips.inference.engines import USUAL_SIDE, EngineSet, printing_failure_log
from unips.inference.sampler import Sampler
from unips_export.diagnose.report import SKIPPED_STATUS

PRECISION = "fp16"
TIMED_RUNS, WARM_UP_RUNS = 10, 3


class Skipped(Exception):
    """This machine lacks something that only this stage needs."""


def driver() -> None:
    if shutil.which("nvidia-smi"):
        query = "--query-gpu=name,driver_version,compute_cap,memory.total"
        subprocess.run(["nvidia-smi", query, "--format=csv"], check=False)
    if reason := cuda.why_unavailable():
        raise BackendError(reason)
    major, minor = divmod(cuda.call("cudaDriverGetVersion") // 10, 100)
    print(f"The driver runs CUDA {major}.{minor}, and the GPU in use is sm {cuda.architecture()}")
    cuda.Stream().wait()  # This is the first call that needs a context.


def kernels() -> None:
    if not importlib.util.find_spec("triton"):
        raise Skipped(BackendError.missing_extra("this stage", "kernels"))
    import torch

    from unips_export.diagnose.kernels import check_kernels

    if not torch.cuda.is_available():
        raise Skipped(f"PyTorch {torch.__version__} cannot use the GPU")
    check_kernels("cuda")


def build(model: str, folder: Path, plugins: bool) -> None:
    """Build a bundle with engines, and do not run them yet."""
    from unips_export.build import write_bundle
    from unips_export.tensorrt.engines import add_engines, best_target, describe_engines
    from unips_model.checkpoint import load_checkpoint

    target = best_target()
    if plugins and (target != "tensorrt" or not importlib.util.find_spec("triton")):
        raise Skipped("the plugins need the tensorrt and kernels extras")
    if target == "cpu":
        raise BackendError.missing_extra("building engines for this GPU", "tensorrt")
    engines, checkpoint = describe_engines(target, PRECISION, standard_ops=not plugins), load_checkpoint(model)
    print(f"Building with {target} {engines.version} in {PRECISION}")
    folder.mkdir()
    with printing_failure_log():
        bundle = add_engines(write_bundle(checkpoint, folder), checkpoint.model, engines)
    for graph in GRAPHS:
        print(f"{graph}.plan has {bundle.file(f'{graph}.plan').stat().st_size:,} bytes")


def _backend(bundle: Bundle) -> tuple[str, str]:
    """The back end and precision that run the bundle's engines."""
    engines = EngineSet.of(bundle)
    assert engines is not None
    return engines.target, engines.precision


def parity(model: str, bundle: Bundle) -> None:
    """Run the engines against the PyTorch reference."""
    from unips_export.verify.parity import verify
    from unips_model.checkpoint import load_checkpoint

    failures = 0
    for check in verify(bundle, load_checkpoint(model).model, [_backend(bundle)]):
        print(check)
        failures += not check.passed
    if failures:
        raise BackendError(f"the engines differ from the reference in {failures} of the cases")


def timing(bundle: Bundle) -> None:
    """Time the network on one tile, with its copies to and from the GPU."""
    from unips_export.verify.cases import Case

    sampler, steps = Sampler(bundle.info, Choice(*_backend(bundle), threads=1).open(bundle)), bundle.info.steps
    inputs, seconds = Case.for_model(bundle.info, 1, 4, USUAL_SIDE, USUAL_SIDE).sampler_inputs(sampler, steps, 0.0), []
    for _ in range(WARM_UP_RUNS + TIMED_RUNS):
        start = time.perf_counter()
        sampler.sample(inputs)
        seconds.append(time.perf_counter() - start)
    median = statistics.median(seconds[WARM_UP_RUNS:])
    print(f"A tile of {USUAL_SIDE}×{USUAL_SIDE} pixels and 4 bands, with steps={steps}")
    print(f"The first run takes {1000 * seconds[0]:.1f} ms, and the median of {TIMED_RUNS} is {1000 * median:.2f} ms")


def main(argv: Sequence[str]) -> int:
    """`argv` is the model, a folder that the stages share, and the stage. An unforeseen error keeps its traceback."""
    model, work, *stage = argv
    try:
        match stage:
            case ["driver"]:
                driver()
            case ["kernels"]:
                kernels()
            case ["build", kind]:
                build(model, Path(work, kind), plugins=kind == "plugins")
            case ["parity", kind]:
                parity(model, Bundle.open(Path(work, kind)))
            case ["timing", kind]:
                timing(Bundle.open(Path(work, kind)))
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
