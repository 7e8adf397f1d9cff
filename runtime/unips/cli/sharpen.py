"""`unips sharpen`."""

import argparse
import glob
import os
from collections import Counter
from typing import TYPE_CHECKING, Any

from unips.cli.flags import add_fusion_flags, add_model_flags, fusion_options, model_options
from unips.console import one_line
from unips.errors import InputError
from unips.options import DTYPES, FORMATS, SERVER_TIMEOUT

if TYPE_CHECKING:
    from unips.jobs.batch import Outcome

SUMMARY = "fuse a PAN with its MS into a GeoTIFF or a picture"
FORMS = "PAN MS [MS ...] OUT", "PRODUCT OUT", "PRODUCT [PRODUCT ...] --out-dir DIR"


def _key_value(text: str) -> tuple[str, str]:
    key, _, value = text.partition("=")
    if not key or not value:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key, value


def _expanded(names: list[str]) -> list[str]:
    """Expand * and ? on Windows, whose shells do not. A pattern that matches nothing stays as it is."""
    if os.name != "nt":
        return names
    return [path for name in names for path in sorted(glob.glob(name.replace("[", "[[]"))) or [name]]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "\n       ".join(f"%(prog)s {form} [options]" for form in FORMS)
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="the PAN may be any finer image; the MS is one file, or one for each band; "
        "a PRODUCT is a vendor's folder, index file, zip or tar, or a STAC item",
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add_fusion_flags(parser)
    add = parser.add_argument_group("part of a scene").add_argument
    add("--window", type=int, nargs=4, metavar=("COL", "ROW", "WIDTH", "HEIGHT"), help="in the PAN's pixels")
    add(
        "--bounds", type=float, nargs=4, metavar=("LEFT", "BOTTOM", "RIGHT", "TOP"), help="in the PAN's CRS, or degrees"
    )
    add("--cutline", metavar="GEOJSON", help="crop and mask to these polygons")
    add = parser.add_argument_group("output").add_argument
    add("--rgb", action="store_true", help="an 8-bit picture, in true colour or of three --bands")
    add(
        "--stretch",
        nargs="+",
        metavar="VALUE",
        help="the picture's BLACK WHITE [GAMMA], or BLACK WHITE for each band and then [GAMMA] (default: the scene's)",
    )
    add("--reflectance", action="store_true", help="top-of-atmosphere reflectance, from a product's counts")
    add("--out-dir", metavar="DIR", help="sharpen each product into this folder, and skip those that are done")
    add("--format", default="GTiff", help=f"{', '.join(FORMATS)} (default: by OUT's suffix)")
    add("--dtype", help=f"{', '.join(DTYPES)}; values are rounded and clipped, not scaled (default: the MS's)")
    add("--co", type=_key_value, action="append", default=[], metavar="NAME=VALUE", help="a GDAL creation option")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--resume", action="store_true", help="continue a run that was stopped")
    add = parser.add_argument_group("checking the result").add_argument
    add("--report", metavar="JSON", help="write what was measured and chosen; unips info OUT shows it too")
    add("--strict", action="store_true", help="make any warning an error, and write nothing")
    add_model_flags(parser)
    add = parser.add_argument_group("running the tiles elsewhere").add_argument
    add("--server", metavar="URL", help="a unips serve, as grpc://HOST:PORT or http://HOST:PORT")
    add(
        "--timeout",
        type=float,
        default=SERVER_TIMEOUT,
        metavar="SECONDS",
        help="for each tile on a server (default: %(default)g)",
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask cluster whose workers see the same files")


def _file_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags for the output, as keywords of the API."""
    same = "format dtype overwrite resume scheduler window bounds cutline rgb reflectance report strict"
    return {name: getattr(args, name) for name in same.split()} | {
        "creation_options": dict(args.co),
        "stretch": args.stretch and ",".join(args.stretch),
        "progress": not args.quiet,
    }


def _print_summary(outcomes: "list[Outcome]", quiet: bool) -> None:
    """A line for each product, or only for each failure if `quiet`, and then the totals."""
    for outcome in outcomes:
        warnings = len(outcome.report["warnings"]) if outcome.report else 0
        detail = outcome.error or f"{outcome.out}" + f", with {warnings} warning{'s' * (warnings > 1)}" * bool(warnings)
        if outcome.error or not quiet:
            print(one_line(f"{outcome.status:9}{outcome.product}: {detail}"))
    counts = Counter(outcome.status for outcome in outcomes)
    if counts["failed"] or not quiet:
        print(f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed")


def run(args: argparse.Namespace) -> int:
    if args.out_dir is None and len(args.files) < 2:
        raise InputError("give PAN MS OUT, or PRODUCT OUT, or products and --out-dir")
    options = fusion_options(args) | _file_options(args)
    from unips import Sharpener

    with Sharpener(**model_options(args), server=args.server, timeout=args.timeout, fast=args.fast) as sharpener:
        if args.out_dir is None:
            pan, *ms = _expanded(args.files[:-1])
            sharpener.sharpen_file(pan, ms or None, args.files[-1], **options)
            return 0
        outcomes = sharpener.sharpen_batch(_expanded(args.files), args.out_dir, **options)
    _print_summary(outcomes, args.quiet)
    return int(any(outcome.status == "failed" for outcome in outcomes))
