"""`unips info`."""

import argparse
import platform
from pathlib import Path

from unips import __version__
from unips.cli.flags import add_model_flags
from unips.console import one_line
from unips.host.machine import cpu_name, usable_cores
from unips.inference.backend_table import BACKENDS

SUMMARY = "show what this machine has and would use, what would be fused of a product, or how a result was made"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", nargs="?", metavar="PATH", help="a vendor's product, or a result of unips sharpen")
    add_model_flags(parser)


def _path_rows(path: str) -> list[tuple[str, str]]:
    """The description of a result, or else of a product."""
    from unips.imagery.deliveries import open_product
    from unips.imagery.deliveries.summary import summarise
    from unips.imagery.selection import gdal_settings
    from unips.jobs.report.text import describe_result

    with gdal_settings():
        if rows := describe_result(Path(path)):
            return rows
        with open_product(path) as product:
            return summarise(product)


def _machine_rows(args: argparse.Namespace) -> list[tuple[str, str]]:
    """The versions, the CPU, the model, and which back ends can run here."""
    from importlib import metadata

    import rasterio

    from unips.inference.backends import why_unavailable
    from unips.inference.choosing import choose
    from unips.inference.model_source import load_bundle

    bundle = load_bundle(args.model, args.mapping)
    info, choice = bundle.info, choose(bundle, args.backend, args.precision, args.threads)
    weights = "trained" if info.trained else "random weights"
    steps = "1 step" if info.steps == 1 else f"{info.steps} steps"
    rows = [
        ("unips", f"{__version__} on Python {platform.python_version()}"),
        ("libraries", f"GDAL {rasterio.__gdal_version__}, OpenVINO {metadata.version('openvino')}"),
        ("CPU", f"{cpu_name()}, {usable_cores()} cores"),
        ("model", f"{info.name} {info.digest[:12]}, {weights}, {steps} by default"),
        ("bundle", str(bundle.folder)),
    ]
    for name, precisions in BACKENDS.items():
        rows += [
            (f"{name} {precision}", why_unavailable(name, precision, bundle) or "available") for precision in precisions
        ]
    return [*rows, ("would use", f"{choice.backend} {choice.precision}, {choice.threads} threads")]


def run(args: argparse.Namespace) -> None:
    rows = _machine_rows(args) if args.path is None else _path_rows(args.path)
    width = max(len(title) for title, _ in rows) + 2
    for title, text in rows:
        print(f"{title:{width}}{one_line(text)}")
