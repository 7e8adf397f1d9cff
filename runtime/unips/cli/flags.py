"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from unips.inference.backend_table import BACKENDS, PRECISIONS
from unips.limits import check_number
from unips.options import ALIGNMENTS, MAPPING_HELP, MAPPINGS, SENSORS, STATISTICS, Options


def add_model_choice(add: Callable[..., object]) -> None:
    """The flags that name a model. `add` is a parser's `add_argument`."""
    add("--model", default="nano", help="nano (the default), a bundle's folder, or a checkpoint's folder or file")
    add("--mapping", choices=MAPPINGS, help=MAPPING_HELP)


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model and back end").add_argument
    add_model_choice(add)
    add("--backend", choices=["auto", *BACKENDS], default="auto", help="(default: the fastest here)")
    add("--precision", choices=["auto", *PRECISIONS], default="auto", help="(default: the back end's own)")
    add("--threads", type=int, metavar="N", help="CPU threads (default: all cores)")


def add_fusion_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fusion").add_argument
    add("--fast", action="store_true", help="run no network: classical detail injection, after the same preparation")
    add("--steps", type=int, metavar="N", help="sampling steps (default: the model's own)")
    add("--reuse", action="store_true", help="use one prediction for the first half of the steps: faster, not exact")
    add(
        "--guidance",
        type=float,
        default=Options.guidance,
        metavar="ETA",
        help="how strongly each step is pulled towards the inputs (default: 0, off)",
    )
    add("--consistent", action="store_true", help="make the result downsample to the MS exactly, noise included")
    add(
        "--align",
        choices=ALIGNMENTS,
        default=Options.align,
        help="co-registration: auto moves the PAN onto the MS, and pan does the reverse (default: %(default)s)",
    )
    add("--sensor", metavar="NAME", help=f"take the MS's MTF from a table: {', '.join(SENSORS)}")
    add(
        "--mtf",
        metavar="GAIN[,...]",
        help="the MS's MTF gain at Nyquist, for all bands or for each (default: measured)",
    )
    add("--nodata", metavar="VALUE", help="the value of missing pixels, or 'none' (default: tags, or zero fill)")
    add(
        "--bands",
        metavar="BAND[,...]",
        help="pick and order the MS's bands, by number from 1, common name or vendor's name",
    )
    add(
        "--statistics",
        choices=STATISTICS,
        default=Options.statistics,
        help="measure the whole scene, so that any part and any bands of it agree, or only what was asked for, "
        "which reads less (default: %(default)s)",
    )
    add(
        "--peak", type=float, metavar="VALUE", help="white, for the paper's network (default: from the product or data)"
    )
    add("--tile", type=int, metavar="PIXELS", help="the tiles' width and height (default: 384)")


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("model", "mapping", "backend", "precision", "threads")}


def fusion_options(args: argparse.Namespace) -> dict[str, Any]:
    """The fusion flags as keywords of the API."""
    options = {name: getattr(args, name) for name in vars(Options())}
    Options(**options)  # A mistyped flag is reported now, before the model loads.
    return options


def add_deadline_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--deadline", type=float, metavar="SECONDS", help="stop any request after this long (default: never)"
    )


def deadline_of(args: argparse.Namespace) -> float | None:
    if args.deadline is not None:
        check_number("--deadline", args.deadline, 0.01, 1e6)
    return args.deadline
