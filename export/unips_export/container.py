"""What NVIDIA's container runs: build the engines against its own TensorRT, then serve them. Never run on a GPU."""

import argparse
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from unips.console import Parser, report_errors
from unips.errors import BackendError, InputError, OutputError
from unips.inference.backends import cuda
from unips.inference.backends.tensorrt import import_tensorrt
from unips.inference.bundle import GRAPHS, MANIFEST, WEIGHTS, Bundle
from unips.inference.engines import EngineSet
from unips.serving.repository import BUILD_SCRIPT, BUNDLE, PLAN, lay_out_native, model_name
from unips_export import command

# Every tile in flight keeps its conditioning and its state in Triton's pool, whose default of 64 MB holds hardly one.
POOL_BYTES = 2 << 30
SERVER = "tritonserver", "--disable-auto-complete-config", f"--cuda-memory-pool-byte-size=0:{POOL_BYTES}"


def _plans(models: Path) -> list[Path]:
    return [models / model_name(graph) / PLAN for graph in GRAPHS]


def _install(fresh: Path, models: Path) -> None:
    """Copy the new repository `fresh` into `models`, which is often a mount and so cannot be replaced whole.

    An existing repository gets only the new bundle and engines. Its Python models keep their settings.
    """
    try:
        if not (models / BUNDLE / MANIFEST).is_file():
            shutil.copytree(fresh, models, dirs_exist_ok=True)
            return
        for plan in _plans(models):  # so that an interrupted copy is built again, and never mixes two models
            plan.unlink(missing_ok=True)
        for part in (str(BUNDLE), *map(model_name, GRAPHS)):
            shutil.copytree(fresh / part, models / part, dirs_exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot write the engines to {models}: {error}") from None


def _build(models: Path, flags: Sequence[str]) -> int:
    """Run `build_engines.py`, on the repository's own weights unless `flags` name a model."""
    own = ["--model", str(models / BUNDLE)] if (models / BUNDLE / WEIGHTS).is_file() else []
    with tempfile.TemporaryDirectory() as scratch:
        built, fresh = Path(scratch, "bundle"), Path(scratch, "models")
        if status := command.main([*own, *flags, "--target", "tensorrt", "--out", str(built)]):
            return status
        lay_out_native(Bundle.open(built), fresh, "tensorrt", "gpu", tensorrt=import_tensorrt("tensorrt").__version__)
        _install(fresh, models)
    return 0


def _check(models: Path) -> None:
    """Refuse engines from another TensorRT version or GPU. Triton would too, without saying how to rebuild them."""
    if reason := cuda.why_unavailable():
        raise BackendError(f"{reason}: give docker run --gpus all")
    engines = EngineSet.of(Bundle.open(models / BUNDLE))
    if engines and (problem := engines.misfit(import_tensorrt("tensorrt").__version__, cuda.architecture())):
        rebuild = f"sh {shlex.quote(str(models / BUILD_SCRIPT))} --precision {engines.precision}"
        raise BackendError(f"{models} {problem}: in this container, run {rebuild}")


def _serve(models: Path) -> None:
    """Replace this process with the server, so that Docker's signals reach it."""
    if not shutil.which(SERVER[0]):
        raise BackendError("there is no tritonserver: outside NVIDIA's container, use unips serve")
    sys.stdout.flush()
    os.execvp(SERVER[0], [*SERVER, f"--model-repository={models}"])


def _start(args: argparse.Namespace, flags: Sequence[str]) -> int:
    """Build the engines if they are missing or were asked for, and then serve."""
    models = args.models
    empty = not models.is_dir() or not any(models.iterdir())
    # Only a TensorRT repository has weights. Any other is served as it is, the first release's too.
    ours = empty or (models / BUNDLE / WEIGHTS).is_file()
    if not ours and (flags or args.build_only):
        raise InputError(f"{models} is not from `unips repository --backend tensorrt`, so it takes no engines")
    needs_engines = ours and not all(plan.is_file() for plan in _plans(models))
    if (needs_engines or flags or args.build_only) and (status := _build(models, flags)):
        return status
    if not args.build_only:
        if ours:
            _check(models)
        _serve(models)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    epilog = "Any other flag is for build_engines.py, and builds the engines again."
    parser = Parser(prog="python3 -m unips_export.container", description=__doc__, epilog=epilog, allow_abbrev=False)
    parser.add_argument("--models", type=Path, default=Path("/models"), metavar="DIR", help="(default: %(default)s)")
    parser.add_argument("--build-only", action="store_true", help="build the engines again, and do not serve")
    args, flags = parser.parse_known_args(argv)
    return report_errors(parser.prog, lambda: _start(args, flags))


if __name__ == "__main__":
    sys.exit(main())
