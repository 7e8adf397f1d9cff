"""`unips info`."""

import argparse
import platform
from importlib import metadata

from unips import __version__
from unips.cli.flags import add_model_flags
from unips.console import one_line
from unips.inference.machine import cpu_name, usable_cores
from unips.options import BACKENDS

SUMMARY = "show what this machine has, and what would be used"


def configure(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)


def run(args: argparse.Namespace) -> None:
    import rasterio

    from unips.inference.backends import choose, obstacle
    from unips.inference.bundle import load_bundle

    bundle = load_bundle(args.model)
    info, choice = bundle.info, choose(bundle, args.backend, args.precision, args.threads)
    weights = "trained" if info.trained else "random weights"
    rows = [
        ("unips", f"{__version__} on Python {platform.python_version()}"),
        ("libraries", f"GDAL {rasterio.__gdal_version__}, OpenVINO {metadata.version('openvino')}"),
        ("CPU", f"{cpu_name()}, {usable_cores()} cores"),
        ("model", f"{info.name} {info.digest[:12]}, {weights}, {info.steps} step{'s' * (info.steps > 1)} by default"),
        ("bundle", str(bundle.folder)),
        *(
            (f"{name} {p}", obstacle(name, p, bundle) or "available")
            for name, precisions in BACKENDS.items()
            for p in precisions
        ),
        ("would use", f"{choice.backend} {choice.precision}, {choice.threads} threads"),
    ]
    for name, value in rows:
        print(f"{name:27}{one_line(value)}")
