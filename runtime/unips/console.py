"""How every command of ours speaks: errors, warnings and notes as single lines, and no tracebacks."""

import argparse
import logging
import signal
import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from unips.errors import InputWarning, UnipsError, UntrainedWarning


def one_line(text: object) -> str:
    """Escape what a terminal would act on, since file names and tags can hold anything."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


class Parser(argparse.ArgumentParser):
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
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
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
    except MemoryError:
        say("error: out of memory")
    except KeyboardInterrupt as stop:
        say("; ".join(["interrupted", *getattr(stop, "__notes__", [])]))
        return 130
    finally:
        logger.removeHandler(notes)
        signal.signal(signal.SIGTERM, on_terminate)
    return 1
