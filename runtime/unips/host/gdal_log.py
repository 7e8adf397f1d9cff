"""Listening to GDAL, whose warnings rasterio only logs, whatever the host has done to its logging."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from unips.host.shared import shared

LOGGERS = "rasterio._env", "rasterio._err", "rasterio._base"


class _Listeners(threading.local):
    """The lists that collect this thread's messages, each with its lowest level and a function that cleans them."""

    def __init__(self) -> None:
        self.active: list[tuple[list[str], int, Callable[[str], str]]] = []


_listeners = _Listeners()


@contextmanager
def _tapped(logger: logging.Logger) -> Iterator[None]:
    """A handler would miss what a raised level or `logging.disable` drops, so two of the logger's methods are wrapped.

    The host's handlers get the same records as before, once they are cleaned.
    """
    host_wants, handle = logger.isEnabledFor, logger.handle

    def is_enabled_for(level: int) -> bool:
        return bool(_listeners.active) or host_wants(level)

    def collect_and_handle(record: logging.LogRecord) -> None:
        for messages, level, clean in _listeners.active:
            record.msg, record.args = clean(record.getMessage()), None
            if record.levelno >= level:
                messages.append(record.msg)
        if host_wants(record.levelno):
            handle(record)

    vars(logger).update(isEnabledFor=is_enabled_for, handle=collect_and_handle)
    try:
        yield
    finally:
        del logger.isEnabledFor, logger.handle


@shared
@contextmanager
def _tapping_rasterio() -> Iterator[None]:
    with ExitStack() as stack:
        for name in LOGGERS:
            stack.enter_context(_tapped(logging.getLogger(name)))
        yield


@contextmanager
def gdal_messages(level: int = logging.WARNING, clean: Callable[[str], str] = str) -> Iterator[list[str]]:
    """Collect what GDAL says in this thread, inside a `rasterio.Env`. Rasterio logs GDAL's errors at level INFO.

    `clean` rewrites each message, for the host's log too.
    """
    messages: list[str] = []
    with _tapping_rasterio():
        _listeners.active.append((messages, level, clean))
        try:
            yield messages
        finally:
            _listeners.active.pop()
