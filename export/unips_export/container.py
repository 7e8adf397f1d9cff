"""What NVIDIA's container runs: build the engines against its own TensorRT, then serve them. Never run on a GPU."""

import argparse
import logging
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from unips.console import Parser, report_errors
from unips.errors import BackendError, InputError, OutputError
from unips.inference.backends import cuda
from unips.inference.backends.tensorrt import import_tensorrt
from unips.inference.bundle import GRAPHS, MANIFEST, SHIPPED, WEIGHTS, Bundle
from unips.inference.engines import EngineSet, printing_failure_log
from unips.serving.names import DEFAULT, model_name, split_name, split_stem
from unips.serving.repository.aliases import stored_aliases, write_alias
from unips.serving.repository.layout import (
    BUILD_SCRIPT,
    BUNDLE,
    CONFIG,
    PLAN,
    bundle_folder,
    lay_out_native,
    replacing_repository,
    stored_bundle,
    stored_stems,
)
from unips.serving.requests import MAX_MESSAGE
from unips.serving.served_models import parse_models, plan_stems
from unips.serving.settings import ServerSettings, add_server_flags
from unips.serving.supervisor.stored import serve_stored
from unips.storage.atomic import write_json
from unips.storage.ownership import is_vacant, written_before

# Every tile in flight keeps its conditioning and its state in Triton's pool, whose default of 64 MB holds hardly one.
POOL_BYTES = 2 << 30
SERVER = (
    "tritonserver",
    "--disable-auto-complete-config",
    f"--cuda-memory-pool-byte-size=0:{POOL_BYTES}",
    f"--http-max-input-size={MAX_MESSAGE + (1 << 20)}",  # Its default is 64 MiB. The extra is for a request's header.
)
IMAGE_MODEL = "nano"
# This key in the volume's manifest says that its weights are the image's, and change with it.
FOLLOWS_IMAGE = "follows_image"
STANDARD_OPS = "--standard-ops"
USAGE_STATUS = 2

log = logging.getLogger("unips.container")


def _require_gpu() -> None:
    if reason := cuda.why_unavailable():
        raise BackendError(f"{reason}: give docker run --gpus all")


def _export(flags: Sequence[str]) -> int:
    """Run `build_engines.py` in a child process, since a faulty plugin can leave a process unable to use the GPU."""
    with printing_failure_log():
        return subprocess.run([sys.executable, "-m", "unips_export", *flags], check=False).returncode


def _install(fresh: Path, models: Path, kept: Sequence[str], aliases: Mapping[str, str]) -> None:
    """Move the repository `fresh` into `models`, whose `kept` stems stay. Python models keep their settings."""
    before = stored_stems(models) if models.exists() else []
    with replacing_repository(models) as stage:
        shutil.copytree(fresh, stage, dirs_exist_ok=True)
        for config in stage.glob(f"*/{CONFIG}"):
            stem, role = split_name(config.parent.name)
            if stem in before and role not in GRAPHS and (old := models / config.relative_to(stage)).is_file():
                shutil.copyfile(old, config)
        for name in written_before(models.resolve(), stage, BUNDLE / MANIFEST) if kept else ():
            if split_name(name.parts[0])[0] in kept:
                (stage / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(models / name, stage / name)
        for alias, stem in aliases.items():
            write_alias(stage, alias, stem)


def _build_one(model: str, stem: str, fresh: Path, flags: Sequence[str]) -> int:
    """Build the engines of `model` into the repository `fresh`, and return the exporter's exit status."""
    built = fresh.with_name(f"bundle-{stem}")
    flags = ["--model", model, *flags, "--target", "tensorrt", "--out", str(built)]
    status = _export(flags)
    if status not in (0, USAGE_STATUS) and STANDARD_OPS not in flags:
        log.warning("the build with the fused kernels failed, so it is tried again with %s", STANDARD_OPS)
        status = _export([STANDARD_OPS, *flags])
    if status:
        return max(status, 1)  # A signal gives a negative one.
    bundle = Bundle.open(built)
    write_json(built / MANIFEST, bundle.manifest | {FOLLOWS_IMAGE: model == IMAGE_MODEL})
    lay_out_native(bundle, fresh, "tensorrt", "gpu", tensorrt=import_tensorrt("tensorrt").__version__, stem=stem)
    return 0


def _build(
    models: Path, sources: Mapping[str, str], aliases: Mapping[str, str], flags: Sequence[str], kept: Sequence[str] = ()
) -> int:
    """Build each stem's engines from its source into `models`, and return the exporter's exit status."""
    _require_gpu()
    if models.exists() and not os.access(models, os.W_OK):
        raise OutputError(f"cannot write the engines to {models}: mount it writable, and chown it to {os.getuid()}")
    with tempfile.TemporaryDirectory() as scratch:
        fresh = Path(scratch, "models")
        for stem, model in sources.items():
            if status := _build_one(model, stem, fresh, flags):
                return status
        _install(fresh, models, kept, aliases)
    return 0


def _build_again(models: Path, sources: Mapping[str, str], flags: Sequence[str]) -> int:
    """The same for some of the volume's stems. The others stay as they are."""
    kept = [stem for stem in stored_stems(models) if stem not in sources]
    return _build(models, sources, stored_aliases(models), flags, kept)


def _rebuild_command(models: Path, flags: str) -> str:
    return f"in this container, run sh {shlex.quote(str(models / BUILD_SCRIPT))} {flags}"


def _follow_image(models: Path, stored: Bundle) -> None:
    """Replace the weights that another image put in the volume by this one's. A user's own choice stays."""
    shipped, engines = Bundle.open(SHIPPED).info, EngineSet.of(stored)
    if stored.info.name != shipped.name or stored.info.digest == shipped.digest or engines is None:
        return
    if not stored.manifest.get(FOLLOWS_IMAGE):
        command = _rebuild_command(models, f"--model {IMAGE_MODEL}")
        log.warning(
            "%s holds other weights of %s than this image's. To replace them, %s", models, shipped.name, command
        )
        return
    log.info("%s holds another image's weights, so its engines are built again", models)
    try:
        if _build_again(models, {DEFAULT: IMAGE_MODEL}, ["--precision", engines.precision]):
            raise BackendError("the build failed")
    except (BackendError, OutputError) as error:
        log.warning("the other image's weights stay in use: %s", error)


def _check_engines(models: Path, stem: str) -> None:
    """Refuse engines from another TensorRT version or GPU. Triton would too, without saying how to rebuild them."""
    _require_gpu()
    engines = EngineSet.of(stored_bundle(models, stem))
    if engines and (problem := engines.misfit(import_tensorrt("tensorrt").__version__, cuda.architecture())):
        raise BackendError(f"{models} {problem}: {_rebuild_command(models, f'--precision {engines.precision}')}")
    if engines and not engines.plugins:
        log.info("the engines are of standard ops, without the fused kernels")


def _prepare(models: Path, asked: Sequence[str] | None, flags: Sequence[str], rebuild: bool) -> int:
    """Give the volume engines, if it lacks them or if `rebuild` asks. Return the exporter's exit status."""
    if asked or is_vacant(models):
        return _build(models, *plan_stems(parse_models(asked or [IMAGE_MODEL])), flags)
    sources = {}
    for stem in stored_stems(models):
        stored = stored_bundle(models, stem)
        if rebuild or not all((models / model_name(graph, stem) / PLAN).is_file() for graph in GRAPHS):
            sources[stem] = IMAGE_MODEL if stored.manifest.get(FOLLOWS_IMAGE) else str(stored.folder)
    if sources:
        return _build_again(models, sources, flags)
    if DEFAULT in stored_stems(models):
        _follow_image(models, stored_bundle(models, DEFAULT))
    return 0


def _start(args: argparse.Namespace, flags: Sequence[str], triton_args: Sequence[str]) -> int:
    """Build the engines if they are needed, and then serve."""
    models, settings = args.models, ServerSettings.from_flags(args, triton_args)
    if models.is_file():
        raise InputError(f"--models {models} is a file, not a folder")
    rebuild = bool(args.model or flags or args.build_only)
    # Only a TensorRT repository has weights. Any other is served as it is, the first release's too.
    has_engines = is_vacant(models) or any(
        (models / bundle_folder(stem) / WEIGHTS).is_file() for stem in stored_stems(models)
    )
    if rebuild and not has_engines:
        raise InputError(f"{models} is not from `unips repository --backend tensorrt`, so it takes no engines")
    if has_engines and (status := _prepare(models, args.model, flags, rebuild)):
        return status
    if args.build_only:
        return 0
    if has_engines:
        for stem in stored_stems(models):
            if not split_stem(stem)[1]:  # A version that cannot be loaded leaves the one before it serving.
                _check_engines(models, stem)
    if not shutil.which(SERVER[0]):
        raise BackendError("there is no tritonserver: outside NVIDIA's container, use unips serve")
    serve_stored(models, SERVER, settings, bls=args.bls)
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    cut = words.index("--") if "--" in words else len(words)
    epilog = "Any other flag is for build_engines.py, and builds the engines again. Words after -- go to tritonserver."
    parser = Parser(prog="python3 -m unips_export.container", description=__doc__, epilog=epilog, allow_abbrev=False)
    add = parser.add_argument
    add("--models", type=Path, default=Path("/models"), metavar="DIR", help="the volume (default: %(default)s)")
    add(
        "--model",
        action="append",
        metavar="[NAME=]MODEL",
        help="build engines for these models, in place of the volume's own; as for unips serve (default: nano)",
    )
    add("--build-only", action="store_true", help="build the engines again, and do not serve")
    add("--bls", action="store_true", help="run each step on Triton's TensorRT backend, which copies its inputs")
    add_server_flags(parser, host="0.0.0.0")
    args, flags = parser.parse_known_args(words[:cut])
    return report_errors(parser.prog, lambda: _start(args, flags, words[cut + 1 :]))


if __name__ == "__main__":
    sys.exit(main())
