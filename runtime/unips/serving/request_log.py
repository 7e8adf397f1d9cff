"""The log of requests, with a line of JSON for each. Every model's process appends to the same file."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unips.errors import OutputError

LOG_VARIABLE = "UNIPS_REQUEST_LOG"  # The supervisor tells the models where the file is.


def _append(path: Path, data: bytes) -> None:
    """One write keeps lines whole. The file is opened each time, so that it can be rotated by renaming it."""
    with path.open("ab", buffering=0) as file:
        file.write(data)


def log_variables(path: Path | None) -> dict[str, str]:
    """The environment in which the models log to `path`, once it is known to be writable. "-" is our own stdout."""
    if path is None:
        return {LOG_VARIABLE: ""}
    target = Path(f"/proc/{os.getpid()}/fd/1") if str(path) in ("-", "/dev/stdout") else path.absolute()
    try:
        _append(target, b"")
    except OSError as error:
        raise OutputError(f"cannot write --request-log {path}: {error.strerror}") from None
    return {LOG_VARIABLE: str(target)}


def log_request(entry: Mapping[str, Any]) -> None:
    if path := os.environ.get(LOG_VARIABLE):
        _append(Path(path), json.dumps(entry).encode() + b"\n")
