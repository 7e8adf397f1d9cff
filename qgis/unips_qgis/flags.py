"""Reading the further flags that a user types. They are split into words, and no shell ever sees them."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence

from .errors import PluginError

_REFUSED = {
    "--help": "run unips sharpen --help in a shell",
    "--out-dir": "the result goes to the field Sharpened",
    "--bands": "use the field Bands",
    "--show": "use the field Bands to show",
}


def has_flag(words: Sequence[str], flag: str) -> bool:
    """Whether one of the words is this flag. The command also takes the start of a flag's name for the whole."""
    return any(len(name := word.partition("=")[0]) > len("--") and flag.startswith(name) for word in words)


def split_flags(text: str) -> list[str]:
    """Quotes keep words together. A backslash is an ordinary character, as in Windows' paths, and so is #."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    try:
        words = list(lexer)
    except ValueError:
        raise PluginError(f"the further flags have a quote that is not closed: {text}") from None
    if words and not words[0].startswith("-"):
        raise PluginError(f"the further flags must start with a flag, such as --consistent, not {words[0]}")
    for word in words:
        if re.fullmatch("--|-q*h.*", word):
            raise PluginError(f"the further flags cannot hold {word}: give only options of unips sharpen")
    for flag, advice in _REFUSED.items():
        if has_flag(words, flag):
            raise PluginError(f"the further flags cannot hold {flag}: {advice}")
    return words
