"""Writing files and folders so that each appears whole or not at all, and replaces nothing unasked."""

import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unips.errors import OutputError
from unips.storage.formats import decode_text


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
    """Refuse to write to a folder, to one of the `inputs`, or over a file unless `overwrite` allows it."""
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
