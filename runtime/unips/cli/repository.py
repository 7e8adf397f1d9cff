"""`unips repository`."""

import argparse
from pathlib import Path

from unips.cli.flags import add_deadline_flag, add_model_choice, deadline_of
from unips.console import one_line
from unips.errors import InputError
from unips.inference.backend_table import CONTAINER_TENSORRT

SUMMARY = "lay out a model repository for NVIDIA's Triton container (never run on a GPU)"


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", type=Path, metavar="DIR", help="the repository's folder")
    add_model_choice(add, several=True)
    add(
        "--backend",
        choices=["onnxruntime", "tensorrt"],
        default="onnxruntime",
        help="Triton's own (default: %(default)s)",
    )
    add("--device", choices=["gpu", "cpu"], default="gpu", help="(default: %(default)s)")
    add("--tensorrt", default=CONTAINER_TENSORRT, metavar="VERSION", help="the image's own (default: %(default)s)")
    add_deadline_flag(parser)


def run(args: argparse.Namespace) -> None:
    if (args.backend, args.device) == ("tensorrt", "cpu"):
        raise InputError("--backend tensorrt needs --device gpu")
    from unips.serving.repository.aliases import write_alias
    from unips.serving.repository.layout import lay_out_native, replacing_repository
    from unips.serving.served_models import open_bundle, parse_models, plan_stems

    models, deadline = parse_models(args.model), deadline_of(args)
    sources, aliases = plan_stems(models)
    bundles = {stem: open_bundle(source, args.mapping, len(models) == 1) for stem, source in sources.items()}
    with replacing_repository(args.out) as repository:
        for stem, bundle in bundles.items():
            lay_out_native(bundle, repository, args.backend, args.device, deadline, args.tensorrt, stem)
        for name, stem in aliases.items():
            write_alias(repository, name, stem)
    print(f"Wrote {one_line(args.out)}. docs/serving.md shows how to run it in NVIDIA's container")
