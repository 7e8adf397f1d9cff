"""`unips sharpen`."""

import argparse
import glob
import os

from unips.cli.flags import add_fusion_flags, add_model_flags, fusion_options, model_options
from unips.errors import InputError
from unips.options import DTYPES, FORMATS, SERVER_TIMEOUT

SUMMARY = "fuse a PAN with its MS into a GeoTIFF"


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
    parser.usage = "%(prog)s PAN MS [MS ...] OUT [options]\n       %(prog)s PRODUCT OUT [options]"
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
    add("--bounds", type=float, nargs=4, metavar=("LEFT", "BOTTOM", "RIGHT", "TOP"), help="in the PAN's CRS")
    add = parser.add_argument_group("output").add_argument
    add("--format", default=FORMATS[0], help=f"{' or '.join(FORMATS)} (default: %(default)s)")
    add("--dtype", help=f"{', '.join(DTYPES)}; values are rounded and clipped, not scaled (default: the MS's)")
    add("--co", type=_key_value, action="append", default=[], metavar="NAME=VALUE", help="a GDAL creation option")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--resume", action="store_true", help="continue a run that was stopped")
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


def run(args: argparse.Namespace) -> None:
    if len(args.files) < 2:
        raise InputError("give PAN MS OUT, or PRODUCT OUT")
    options = fusion_options(args)
    from unips import sharpen_file

    pan, *ms = _expanded(args.files[:-1])
    output = {"format": args.format, "dtype": args.dtype, "creation_options": dict(args.co)}
    output.update(overwrite=args.overwrite, resume=args.resume, progress=not args.quiet)
    output.update(window=args.window, bounds=args.bounds)
    output.update(server=args.server, timeout=args.timeout, scheduler=args.scheduler)
    sharpen_file(pan, ms or None, args.files[-1], **options, **output, **model_options(args))
