"""Flags that several commands share."""

import argparse
from collections.abc import Callable
from typing import Any

from unips.inference.backend_table import BACKENDS, PRECISIONS
from unips.limits import check_number
from unips.options import MAPPING_HELP, MAPPINGS
from unips.options.declaring import declarations


def add_model_choice(add: Callable[..., object], several: bool = False) -> None:
    """The flags that name a model, or `several` for a server. `add` is a parser's `add_argument`."""
    one = "nano (the default), a bundle's folder, or a checkpoint's folder or file"
    if several:
        more = "or a folder of numbered versions. Repeat it to serve several, each under its NAME; the first is unips"
        add("--model", action="append", metavar="[NAME=]MODEL", help=f"{one}; {more}")
    else:
        add("--model", default="nano", help=one)
    add("--mapping", choices=MAPPINGS, help=MAPPING_HELP)


def add_model_flags(parser: argparse.ArgumentParser, several: bool = False) -> None:
    add = parser.add_argument_group("model and back end").add_argument
    add_model_choice(add, several)
    add("--backend", choices=["auto", *BACKENDS], default="auto", help="(default: the fastest here)")
    add("--precision", choices=["auto", *PRECISIONS], default="auto", help="(default: the back end's own)")
    add("--threads", type=int, metavar="N", help="CPU threads (default: all cores)")


def add_option_flags(parser: argparse.ArgumentParser, *kinds: type) -> dict[str, Any]:
    """Add the flags that these dataclasses of options declare. It returns their groups, by title."""
    groups: dict[str, Any] = {}
    for name, each in declarations(*kinds).items():
        if each.section is None:
            continue
        if each.section not in groups:
            groups[each.section] = parser.add_argument_group(each.section)
        settings = {"action": "store_true"} if each.default is False else {"default": each.default, **each.for_argparse}
        groups[each.section].add_argument(f"--{each.flag or name}", dest=name, help=each.help, **settings)
    return groups


def option_keywords(args: argparse.Namespace, kind: type) -> dict[str, Any]:
    """The flags of one dataclass of options, as keywords of the API."""
    keywords = {}
    for name, each in declarations(kind).items():
        value = getattr(args, name, each.default)
        keywords[name] = each.from_flag(value) if each.from_flag and value is not None else value
    kind(**keywords)  # A mistyped flag is reported now, before the model loads.
    return keywords


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("model", "mapping", "backend", "precision", "threads")}


def add_deadline_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--deadline", type=float, metavar="SECONDS", help="stop any request after this long (default: never)"
    )


def deadline_of(args: argparse.Namespace) -> float | None:
    if args.deadline is not None:
        check_number("--deadline", args.deadline, 0.01, 1e6)
    return args.deadline
