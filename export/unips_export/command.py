"""The command line of `build_engines.py`."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from unips.console import Parser, report_errors
from unips.errors import InputError, require_extra
from unips.limits import MAX_STEPS, check_number
from unips.options import MAPPING_HELP, MAPPINGS


def _build(args: argparse.Namespace) -> None:
    """Build the bundle that the flags describe, and say how to use it."""
    if args.steps is not None:
        check_number("--steps", args.steps, 1, MAX_STEPS, whole=True)
    require_extra("export", "export", "torch", "onnx")
    from unips.inference.backends import why_unavailable
    from unips.inference.bundle import Bundle
    from unips.inference.model_source import ModelSource
    from unips_export.build import build_bundle
    from unips_export.tensorrt.engines import best_target, describe_engines
    from unips_model.checkpoint import load_checkpoint

    target = args.target or best_target()
    if target == "cpu" and (args.precision or args.standard_ops):
        raise InputError("--precision and --standard-ops are for a TensorRT target, and the target is cpu")
    engines = None if target == "cpu" else describe_engines(target, args.precision or "fp16", args.standard_ops)
    checkpoint = load_checkpoint(args.model, args.mapping)
    checkpoint = replace(checkpoint, steps=args.steps or checkpoint.steps)
    name = checkpoint.model.config.name
    out = args.out or Path("build", ModelSource.find(args.model).name)
    purpose = f"{target} {engines.version} in {engines.precision}" if engines else "the CPU"
    reason = "" if args.target else ", the best target that this machine has"
    weights = " with random weights" if checkpoint.training is None else ""
    print(f"Building {name}{weights} for {purpose}{reason}")
    build_bundle(checkpoint, out, engines=engines)
    if engines and (why := why_unavailable(target, engines.precision, Bundle.open(out))):
        print(f"The engines were built but not run: {why}")
    print(f"Wrote {out}. Use it with: unips sharpen --model {out} PAN MS OUT")


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(prog="build_engines.py", description="Export a model to a bundle, and verify it against PyTorch.")
    add = parser.add_argument
    add("--model", default="nano", help="nano (the default), T, S, B, L, or a checkpoint's file or folder")
    add("--mapping", choices=MAPPINGS, help=MAPPING_HELP)
    add("--target", choices=["cpu", "tensorrt", "tensorrt-rtx"], help="(default: the best that this machine has)")
    add("--precision", choices=["fp16", "fp32"], help="the engines' precision; never run on a GPU (default: fp16)")
    add("--standard-ops", action="store_true", help="build TensorRT's engines without the fused kernels")
    add("--out", type=Path, metavar="DIR", help="the bundle's folder (default: build/NAME)")
    add("--steps", type=int, metavar="N", help="the bundle's default steps (default: the checkpoint's)")
    args = parser.parse_args(argv)
    return report_errors(parser.prog, lambda: _build(args))
