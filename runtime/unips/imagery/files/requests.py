"""The requests that unips makes itself, beside GDAL's. Only a run on links imports this, since HTTP is slow to load."""

import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from http.client import HTTPException, HTTPMessage, IncompleteRead
from urllib.error import HTTPError
from urllib.parse import urlsplit

from unips.errors import InputError
from unips.imagery.files import links
from unips.imagery.files.http_settings import get
from unips.imagery.files.links import LinkError, with_retries


def _retry_after(answer: HTTPError) -> float:
    """The seconds in an answer's Retry-After, which may be a date."""
    text = answer.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError, OverflowError):
        return float(text) if text.isdecimal() else max(parsedate_to_datetime(text).timestamp() - time.time(), 0)
    return 0


def asked_wait(link: str) -> float:
    """GDAL does not pass on a busy server's Retry-After, so the server is asked once more."""
    if re.match("https?://", url := link.removeprefix("/vsicurl/"), re.I):
        try:
            get(url, {"Range": "bytes=0-0"}, links.STALL_SECONDS / 4).close()
        except HTTPError as answer:
            return _retry_after(answer)
        except (OSError, HTTPException, ValueError):
            pass
    return 0


def headers_of(url: str) -> HTTPMessage | None:
    """The headers of a file's first byte, or None if the server does not answer. A signed link may not allow HEAD."""
    try:
        with get(url, {"Range": "bytes=0-0"}, links.STALL_SECONDS / 4) as response:
            return response.headers
    except (OSError, HTTPException, ValueError):
        return None


def fetch(url: str, limit: int) -> tuple[str, bytes]:
    """The URL that a document came from, after any redirection, and up to `limit` of its bytes."""
    if not re.match("https?://", url, re.I):
        raise InputError(f"cannot read {url}: only http and https links can be read")

    def attempt(_: bool) -> tuple[str, bytes]:
        try:
            with get(url, {}, links.STALL_SECONDS) as response:
                content = response.read(limit)
                if len(content) < limit and response.length:
                    raise IncompleteRead(content, response.length)
        except HTTPError as error:
            raise LinkError(error.code, wait=_retry_after(error)) from None
        except InputError:
            raise
        except ValueError:  # Its message may quote a password.
            raise InputError(f"cannot read {url}: it is not a valid URL") from None
        except (OSError, HTTPException) as error:
            raise LinkError(0, str(getattr(error, "reason", error))) from None
        asked, final = urlsplit(url), urlsplit(response.url)
        same_server = (final.scheme, final.netloc) == (asked.scheme, asked.netloc.rpartition("@")[2])
        return final._replace(netloc=asked.netloc).geturl() if same_server else response.url, content

    return with_retries(url, attempt)
