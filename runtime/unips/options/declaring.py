"""Declaring an option once, as a field of a dataclass.

Its flag, its line in `help`, its request parameter, and its place in a result's tags, digest and journal all follow
from that. Only `keywords.py`, which type checkers read, and the manual repeat its name, and tests compare both.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any

from unips.errors import KeywordError


@dataclass(frozen=True)
class Declaration:
    default: Any
    help: str
    changes_pixels: bool  # If so, results that differ in it are never joined or taken for each other.
    served: bool  # The server takes it as a request parameter.
    section: str | None  # `--help` lists it under this title. With none, it has no flag of its own.
    flag: str | None  # It is given only if it is not the option's name.
    from_flag: Callable[[Any], Any] | None  # It converts what argparse has parsed.
    for_argparse: Mapping[str, Any]


def option(
    default: Any,
    help: str,
    *,
    changes_pixels: bool,
    section: str | None,
    served: bool = False,
    flag: str | None = None,
    from_flag: Callable[[Any], Any] | None = None,
    **for_argparse: Any,
) -> Any:
    """A dataclass's field. One whose default is False becomes a flag that takes no value."""
    declaration = Declaration(default, help, changes_pixels, served, section, flag, from_flag, for_argparse)
    return field(default=default, metadata={Declaration: declaration})


def declarations(*kinds: type) -> dict[str, Declaration]:
    """The options of these dataclasses, by name."""
    return {each.name: each.metadata[Declaration] for kind in kinds for each in fields(kind)}


def described(*kinds: type) -> str:
    """A line for each option, for the end of a method's docstring."""
    lines = [f"    {name}={each.default!r}: {each.help}" for name, each in declarations(*kinds).items()]
    return "\n".join(["The options are:", *lines])


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword that is not `known`, and name those that are."""
    for name in given:
        if name not in known:
            guess = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
            raise KeywordError(f"there is no option {name!r:.60} here.{guess} The options are {', '.join(known)}")


def items_of(value: Any) -> tuple[Any, ...]:
    """The items of a value that may be a single one, a sequence, or comma-separated text."""
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(","))
    try:
        return tuple(value)
    except TypeError:
        return (value,)


def parsed(item: Any, kind: type) -> Any:
    """Convert text to `kind` if it can be. Anything else is returned as it is, for the caller to check."""
    try:
        return kind(item) if isinstance(item, str) else item
    except ValueError:
        return item
