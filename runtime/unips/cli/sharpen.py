"""`unips sharpen`."""

import argparse
import gc
import glob
import logging
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from unips.cli.flags import add_model_flags, add_option_flags, model_options, option_keywords
from unips.console import one_line
from unips.errors import InputError
from unips.options import SERVER_TIMEOUT, FileOptions, Options
from unips.options.file import ELSEWHERE, OUTPUT

if TYPE_CHECKING:
    from unips.jobs.batch import Outcome

SUMMARY = "fuse a PAN with its MS into a GeoTIFF or a picture"
FORMS = "PAN MS [MS ...] OUT", "PRODUCT OUT", "PRODUCT [PRODUCT ...] --out-dir DIR"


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
    groups = add_option_flags(parser, Options, FileOptions)
    groups[OUTPUT].add_argument(
        "--out-dir", metavar="DIR", help="sharpen each product into this folder, and skip those that are done"
    )
    add_model_flags(parser)
    add = groups[ELSEWHERE].add_argument
    add(
        "--server",
        metavar="URL",
        help="a unips serve, as grpc://HOST:PORT[/MODEL]; or http, grpcs or https. It is sent any UNIPS_TOKEN",
    )
    add(
        "--timeout",
        type=float,
        default=SERVER_TIMEOUT,
        metavar="SECONDS",
        help="for each tile on a server (default: %(default)g)",
    )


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


def _silence_dask() -> None:
    """Dask logs a traceback for each try to reach a lost scheduler. The run's own error says enough."""
    with suppress(ImportError):
        import distributed  # noqa: F401  It sets its loggers' levels when it is imported.

    for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Imports make many objects and no garbage, so collecting during them only costs time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def run(args: argparse.Namespace) -> int:
    if args.out_dir is None and len(args.files) < 2:
        raise InputError("give PAN MS OUT, or PRODUCT OUT, or products and --out-dir")
    options = option_keywords(args, Options) | option_keywords(args, FileOptions)
    options["progress"] = not args.quiet
    if args.scheduler:
        _silence_dask()
    if args.server:  # gRPC would print a line of its own for each failed TLS handshake.
        os.environ.setdefault("GRPC_VERBOSITY", "ERROR")
    with _collector_paused():
        from unips import Sharpener

    with Sharpener(**model_options(args), server=args.server, timeout=args.timeout, fast=args.fast) as sharpener:
        if args.out_dir is None:
            pan, *ms = _expanded(args.files[:-1])
            sharpener.sharpen_file(pan, ms or None, args.files[-1], **options)
            return 0
        outcomes = sharpener.sharpen_batch(_expanded(args.files), args.out_dir, **options)
    _print_summary(outcomes, args.quiet)
    return int(any(outcome.status == "failed" for outcome in outcomes))
