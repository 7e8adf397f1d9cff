"""What every command prints: errors, warnings and notes as single lines, progress bars, and no tracebacks."""

import argparse
import io
import logging
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar

from unips.errors import InputWarning, UnipsError, UntrainedWarning, without_secrets

Item = TypeVar("Item")
PROGRESS = "{desc}{percentage:3.0f}%|{bar}| {n}/{total} {unit}, {elapsed} gone, {remaining} left"
_progress = ContextVar("progress", default=False)


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Turn the progress bars of `counted` on or off for the block."""
    before = _progress.set(wanted)
    try:
        yield
    finally:
        _progress.reset(before)


def counted(windows: Iterable[Item], what: str, total: int) -> Iterable[Item]:
    """Wrap a loop of the first pass. Within `showing_progress`, it gets a bar once it has taken two seconds."""
    if not _progress.get():
        return windows
    from tqdm import tqdm

    return tqdm(windows, what, total, leave=False, delay=2, unit="windows", bar_format=PROGRESS)


@contextmanager
def tile_progress(wanted: bool, done: int, total: int) -> Iterator[Callable[[], object]]:
    """What to call after each tile. If a bar is `wanted`, that advances it."""
    if not wanted:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit="tiles", bar_format=PROGRESS) as bar:
        yield bar.update


def one_line(text: object) -> str:
    """Escape what a terminal would act on, since file names and tags can hold anything, and drop links' secrets."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in without_secrets(str(text)))


class Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line, and which takes any negative number as a value."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Argparse's own pattern takes -3.4e+38, -inf and -1,2 for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf(inity)?$|nan$)", re.IGNORECASE)
        # Every command starts here. Characters that the terminal cannot encode are escaped, as they are on stderr.
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see --help)\n")


def report_errors(program: str, action: Callable[[], int | None], quiet: bool = False) -> int:
    """Run a command's body, and turn its errors, warnings and notes into single lines."""

    def say(text: object) -> None:
        print(f"{program}: {one_line(text)}", file=sys.stderr)

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    def show_warning(message: object, *_: Any, **__: Any) -> None:
        say(f"warning: {message}")

    logger, notes = logging.getLogger("unips"), Notes()
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(notes)
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # A signal that is already ignored, as SIGHUP is under nohup, stays ignored.
    handled = [number for number in stops if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in handled}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            for category in (InputWarning, UntrainedWarning):
                warnings.simplefilter("default", category)
            return action() or 0
    except UnipsError as error:
        say(f"error: {error}")
    except OSError as error:
        say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except MemoryError as error:
        say("; ".join(["error: out of memory", *getattr(error, "__notes__", [])]))
    except KeyboardInterrupt as stop:
        say("; ".join(["interrupted", *getattr(stop, "__notes__", [])]))
        return 130
    finally:
        logger.removeHandler(notes)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return 1
