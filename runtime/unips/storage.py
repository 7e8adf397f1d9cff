"""Reading and writing the files that unips keeps: versioned JSON, whole-or-nothing folders, and its cache."""

import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from pathlib import Path
from typing import Any

from unips.errors import ModelError, OutputError

CACHED_BYTES = 1 << 30  # of each kind


def decode_text(data: bytes) -> str:
    """Text as any editor saves it: UTF-8, 16 or 32, with a byte-order mark or without."""
    return data.decode(json.detect_encoding(data), errors="replace")


def read_versioned(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A JSON file that names its `format` and a `version` up to this one."""
    try:
        content = json.loads(decode_text(path.read_bytes()))
    except OSError as error:
        raise ModelError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise ModelError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != kind or not isinstance(content.get("version"), int):
        raise ModelError(f"{path} does not describe a {kind}")
    if content["version"] > version:
        raise ModelError(
            f"{path} has format version {content['version']}, and this release reads {version}: upgrade unips"
        )
    return content


def write_atomically(path: Path, data: bytes) -> None:
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.write_bytes(data)
        temporary.replace(path)
    except OSError as error:
        raise OutputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, (json.dumps(content, indent=2) + "\n").encode())


def check_destination(out: Path, inputs: Sequence[str | Path], overwrite: bool) -> None:
    if os.path.isdir(out):
        raise OutputError(f"{out} is a folder: name the file to write")
    if not os.path.isdir(out.parent):
        raise OutputError(f"cannot write {out}: the folder {out.parent} does not exist")
    if os.path.exists(out):
        if any(os.path.exists(path) and out.samefile(path) for path in inputs):
            raise OutputError(f"{out} is one of the inputs: name another file to write")
        if not out.is_file():
            raise OutputError(f"{out} is not a regular file")
        if not overwrite:
            raise OutputError(f"{out} exists: give --overwrite to replace it")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextmanager
def staged_folder(folder: Path, marker: str, kind: str) -> Iterator[Path]:
    """Give an empty folder that replaces `folder` only if the block succeeds.

    A folder with other contents is refused, unless its `marker` file shows that unips made it as this `kind`.
    """
    folder = folder.resolve()
    ours = (folder / marker).is_file() and '"unips ' in decode_text((folder / marker).read_bytes())
    if folder.exists() and not ours and (folder.is_file() or any(folder.iterdir())):
        raise OutputError(f"{folder} exists and is not a {kind}, so it will not be replaced: choose another folder")
    make_folder(folder.parent)
    try:
        with tempfile.TemporaryDirectory(prefix=f".{folder.name}.", dir=folder.parent) as scratch:
            stage = Path(scratch, "new")
            stage.mkdir()
            yield stage
            if folder.exists():
                shutil.move(folder, Path(scratch, "old"))
            stage.rename(folder)
    except OSError as error:
        raise OutputError(f"cannot write {folder}: {error.strerror}") from None


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def cached(kind: str, key: object, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, kept in the cache under `key`. A damaged copy is made again, and so is one too old to keep."""
    folder = cache_folder() / kind
    path = folder / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
    with suppress(OSError), path.open("rb") as file:
        digest, content = file.read(32), file.read()
        if hashlib.sha256(content).digest() == digest:
            return content
    content = make()
    with suppress(OSError, OutputError):  # a read-only cache only costs time
        make_folder(folder)
        write_atomically(path, hashlib.sha256(content).digest() + content)
        newest = sorted(folder.iterdir(), key=lambda each: -each.stat().st_mtime)
        for each, total in zip(newest, accumulate(each.stat().st_size for each in newest), strict=True):
            if total > CACHED_BYTES:
                each.unlink()
    return content


def cache_folder() -> Path:
    """Where compiled graphs and the server's environment are kept. All of it can be deleted at any time."""
    if chosen := os.environ.get("UNIPS_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "unips")
