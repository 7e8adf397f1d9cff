"""The errors and warnings that unips raises on purpose. Each message stands alone as one line."""

import importlib.util
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A password may hold an unescaped slash, but digits and a slash after the colon are a port.
_CREDENTIALS = re.compile(r"(?<=://)(?:[^/\s?]*|[^/\s:@]+:(?!\d*/)[^\s@]*)@")
_QUERY = re.compile(r"\?(?=[\w%])\S*[^\s:;,.)'\"]")


def without_secrets(text: str) -> str:
    """The text without the user, password or query of any link in it. A query is where a signature goes."""
    link = re.search(r"(?<!zip)(?<!tar)(?<!file)://|/vsicurl", text)
    if not link:
        return text
    return text[: link.start()] + _QUERY.sub("", _CREDENTIALS.sub("", text[link.start() :]))


class UnipsError(Exception):
    """The base of every error whose cause the user can fix."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(without_secrets(arg) if isinstance(arg, str) else arg for arg in args))


class InputError(UnipsError, ValueError):
    """An image or an option cannot be used."""


class KeywordError(InputError, TypeError):
    """A call has a keyword that is no option."""


class EmptyError(InputError):
    """Two images have no valid pixel in common."""


class OutputError(UnipsError):
    """A result cannot be written."""


class ModelError(UnipsError):
    """A bundle or a checkpoint is missing, damaged or from a later release."""


class BackendError(UnipsError):
    """A back end, a precision or an extra is not available on this machine."""

    @classmethod
    def missing_extra(cls, purpose: str, extra: str) -> "BackendError":
        return cls(f'{purpose} needs the {extra} extra: in the unips repository, run pip install ".[{extra}]"')

    @classmethod
    def if_missing(cls, purpose: str, extra: str, *modules: str) -> "BackendError | None":
        """The same error, unless all these modules are installed. None of them is imported."""
        return None if all(map(importlib.util.find_spec, modules)) else cls.missing_extra(purpose, extra)


def require_extra(purpose: str, extra: str, *modules: str) -> None:
    if error := BackendError.if_missing(purpose, extra, *modules):
        raise error


class ServerError(UnipsError):
    """A server or a cluster cannot be started or reached, or has failed."""


class StrictError(UnipsError):
    """What would have been a warning, had the user not asked for `strict`."""


class UntrainedWarning(UserWarning):
    """The weights are random, so the results are only good for timing."""


class InputWarning(UserWarning):
    """An input was usable, but only on an assumption."""


# These belong to one call, in its own thread. Python's warning filters are shared by the whole process.
_collecting = ContextVar[tuple[list[str], bool] | None]("collecting", default=None)
_subject = ContextVar("subject", default="")
_ignoring = ContextVar("ignoring", default=False)


@contextmanager
def collecting_warnings(strict: bool) -> Iterator[list[str]]:
    """Give the list of the block's warnings, which grows as they are issued. If `strict`, the first is an error."""
    messages: list[str] = []
    before = _collecting.set((messages, strict))
    try:
        yield messages
    finally:
        _collecting.reset(before)


@contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Begin each of the block's warnings with this name."""
    before = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(before)


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Drop the block's warnings, which concern no result."""
    before = _ignoring.set(True)
    try:
        yield
    finally:
        _ignoring.reset(before)


def record_warning(message: str) -> None:
    """Add a warning to those that are being collected, without issuing it."""
    messages, strict = _collecting.get() or ([], False)
    if strict:
        raise StrictError(f"{message} (strict makes this warning an error)")
    if message not in messages:
        messages.append(message)


def warn(message: str) -> None:
    """Issue an `InputWarning`, which a result's report also keeps. Say what was found, and what to do about it."""
    if _ignoring.get():
        return
    message = without_secrets(message)
    record_warning(message)
    warnings.warn(_subject.get() + message, InputWarning, stacklevel=2)


def last_error(stderr: str) -> str:
    """The cause that a failed child process gave."""
    before, _, after = (stderr.strip().splitlines() or ["it was killed"])[-1].partition("error: ")
    return after or before
