"""Reading over a network: time-outs, retries with backoff, and messages that name what the server did."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus
from typing import TypeVar

import rasterio
from rasterio.env import get_gdal_config
from rasterio.session import DummySession

from unips.errors import InputError, without_secrets
from unips.host.gdal_log import gdal_messages
from unips.imagery.files.gdal_errors import GDAL_ERRORS, is_out_of_memory, root_cause

Result = TypeVar("Result")
STALL_SECONDS = 20  # A connection that brings no data for this long has failed.
BACKOFF = 0.5, 1.0, 2.0, 4.0, 8.0  # Each retry waits so many seconds.
BUSY = 429, 503  # An answer with such a status may say when to try again.
PATIENCE_SECONDS = 45  # No third or later attempt starts later than this after the first.
# Closing a file then drops what GDAL has cached of it, which may be a failure, half of a block or an earlier version.
UNCACHED = {"CPL_VSIL_CURL_NON_CACHED": "/vsi"}

_LINK = re.compile(r"^(\w+\+)?(https?|ftp|s3|gs|az|oss)://|/vsi(curl|s3|gs|az|adls|oss|swift)(_streaming)?[/?]", re.I)
_STATUS = re.compile(r"response[_ ]code(?:=|: )(\d+)")
_UNREACHABLE = re.compile(r"resolve|name or service|getaddrinfo|refused|n.t connect|certificate", re.I)


def is_link(location: str) -> bool:
    """Whether GDAL would read this over a network."""
    return bool(_LINK.search(location))


@dataclass
class LinkError(Exception):
    """One failed attempt. `status` is the server's answer, or 0 if it gave none, or None if that is not known."""

    status: int | None
    cause: str = ""
    wait: float = 0  # The server asked to be left alone for so many seconds.

    @property
    def transient(self) -> bool:
        if self.status:
            return self.status in (408, 425, 429) or self.status >= 500
        return not _UNREACHABLE.search(self.cause) and (self.status == 0 or "not recognized" not in self.cause)

    def __str__(self) -> str:
        if self.status in (401, 403):
            return f"the server refused it ({self.status}), so the link may have expired or need credentials"
        if self.status:
            phrase = next((f" {status.phrase}" for status in HTTPStatus if status == self.status), "")
            return f"the server answered {self.status}{phrase}"
        if not self.transient:
            return self.cause
        if self.status == 0:
            return f"the connection broke, or the server stalled ({self.cause})"
        return f"the transfer was cut short, or the file is damaged ({self.cause})"


def with_retries(name: str, attempt: Callable[[bool], Result]) -> Result:
    """Repeat `attempt`, which is told whether it is a retry, while it raises a transient `LinkError`.

    Any other failure gets one retry too, since GDAL may have answered from its cache, or hidden the status.
    """
    deadline, waits, attempts = time.monotonic() + PATIENCE_SECONDS, iter(BACKOFF), 0
    while True:
        attempts += 1
        try:
            return attempt(attempts > 1)
        except LinkError as failure:
            if failure.transient and time.monotonic() + failure.wait > deadline + 1 and failure.wait:
                raise InputError(
                    f"cannot read {name}: {failure}, and asks to be tried in {failure.wait:.0f} s"
                ) from None
            wait = next(waits, None)
            wait = wait and max(wait, failure.wait * failure.transient)
            if wait is None or (attempts > 1 and (not failure.transient or time.monotonic() + wait > deadline)):
                tried = f", after {attempts} attempts" if failure.transient else ""
                raise InputError(f"cannot read {name}: {failure}{tried}") from None
        time.sleep(wait)


def _failed_status(error: BaseException, messages: list[str]) -> int | None:
    """The status behind a GDAL error. A 404 in the log alone is ignored if it may be that of an absent sidecar."""
    if stated := _STATUS.search(root_cause(error)):
        return int(stated[1])
    if root_cause(error).startswith("CURL error"):
        return 0
    statuses = [int(status) for message in messages for status in _STATUS.findall(message)]
    failures = [status for status in statuses if not 200 <= status < 400 and status != 404]
    return failures[-1] if failures else 404 if statuses[-1:] == [404] else None


@contextmanager
def gdal_attempt(link: str, is_retry: bool, **settings: str) -> Iterator[list[str]]:
    """Give GDAL time-outs and these `settings`, unless the user has set them, and raise its errors as `LinkError`."""

    def clean(message: str) -> str:
        # GDAL names a file by what follows the link's last slash, which may be a part of its signature.
        return without_secrets(message).replace(tail, name) if len(tail) > 3 else without_secrets(message)

    tail, name = (text.rpartition("/")[2] for text in (link, without_secrets(link)))
    defaults = {
        "GDAL_HTTP_CONNECTTIMEOUT": str(STALL_SECONDS),
        "GDAL_HTTP_LOW_SPEED_TIME": str(STALL_SECONDS),
        "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
        # JPEG 2000's own threads would open the link again for each block, and print their errors to the terminal.
        "GDAL_NUM_THREADS": "1",
    } | settings
    ours = {key: value for key, value in defaults.items() if get_gdal_config(key, normalize=False) in (None, value)}
    if is_retry:  # Only the debugging messages give the status of a request for pixels.
        ours |= {"CPL_DEBUG": "VSICURL,S3,GS,AZURE", "GDAL_NUM_THREADS": "1"}
    with gdal_messages(logging.DEBUG, clean) as messages, rasterio.Env(session=DummySession(), **ours):
        try:
            yield messages
        except GDAL_ERRORS as error:
            if is_out_of_memory(error):
                raise
            status = _failed_status(error, messages)
            from unips.imagery.files.requests import asked_wait

            raise LinkError(status, clean(root_cause(error)), asked_wait(link) if status in BUSY else 0) from None


@dataclass(frozen=True)
class RemoteVersion:
    """What a web server says of a file, by which a replaced one is noticed."""

    size: str
    validators: tuple[str | None, ...]  # The ETag and the time of the last change.

    @classmethod
    def of(cls, link: str) -> "RemoteVersion | None":
        """None for a link that is not http or https, and if the server does not answer."""
        url = link.removeprefix("/vsicurl/")
        if not re.match("https?://", url, re.I):
            return None
        from unips.imagery.files.requests import headers_of

        if (headers := headers_of(url)) is None:
            return None
        size = headers.get("Content-Range", "").rpartition("/")[2] or headers.get("Content-Length", "")
        return cls(size, (headers.get("ETag"), headers.get("Last-Modified")))

    def differs_from(self, other: "RemoteVersion") -> bool:
        """Mirrors of one file may disagree on its ETag or on its time, so all that they state must differ."""
        changes = [a != b for a, b in zip(self.validators, other.validators, strict=True) if a and b]
        return self.size != other.size or (bool(changes) and all(changes))
