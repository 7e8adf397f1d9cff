"""Reading what was stored: text in any encoding, JSON that names its format and version, and hashes."""

import hashlib
import json
from pathlib import Path
from typing import Any

from unips.errors import ModelError


class LaterVersionError(ModelError):
    """A file was stored by a later release, in a format that this one cannot read."""


def decode_text(data: bytes) -> str:
    """Text as any editor saves it: UTF-8, 16 or 32, with a byte-order mark or without, or else Windows-1252."""
    encoding = json.detect_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a JSON file whose `format` must be `kind`, and whose `version` must be at most this one."""
    try:
        content = json.loads(decode_text(path.read_bytes()))
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != kind or not isinstance(content.get("version"), int):
        raise ModelError(f"{path} does not describe a {kind}")
    if content["version"] > version:
        raise LaterVersionError(
            f"{path} has format version {content['version']}, and this release reads {version}: upgrade unips"
        )
    return content


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
