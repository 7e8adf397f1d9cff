"""The `unips` command: flags in, messages out. Each subcommand is a module with `SUMMARY`, `configure` and `run`.

These modules import NumPy, GDAL and the engines only inside `run`, so that help answers at once.
"""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from unips import __version__
from unips.console import Parser, report_errors

COMMANDS = ("sharpen", "demo", "info", "evaluate", "serve", "repository")


def main(argv: Sequence[str] | None = None) -> int:
    is_own_process = argv is None
    if is_own_process:  # It ends with the command, and need not look for garbage as it does.
        atexit.register(gc.freeze)
    argv = list(sys.argv[1:] if argv is None else argv)
    modules = {name: import_module(f"unips.cli.{name}") for name in COMMANDS}
    if not argv or argv[0] not in modules:
        from importlib import metadata

        modules |= {point.name: point.load() for point in metadata.entry_points(group="unips.commands")}
    parser = Parser(prog="unips", description="Pansharpening for any sensor and band count.")
    parser.add_argument("--version", action="version", version=f"unips {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, module in modules.items():
        module.configure(commands.add_parser(name, help=module.SUMMARY, description=module.SUMMARY))
    if argv and argv[0] in modules:  # parsed on its own, so that flags may stand between file names
        name, args = argv[0], commands.choices[argv[0]].parse_intermixed_args(argv[1:])
    else:
        args = parser.parse_args(argv)
        name = args.command
    if is_own_process and name == "sharpen":  # It uses one BLAS thread, and others would only spin as NumPy loads.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return report_errors("unips", lambda: modules[name].run(args), getattr(args, "quiet", False))
