"""Writing files and folders so that each appears whole or not at all, and replaces nothing unasked."""

import json
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from unips.errors import OutputError
from unips.storage.ownership import may_write_into, written_before

STAGE_PREFIX = ".unips-stage-"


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


def _is_held_open(path: Path) -> bool:
    """Whether Windows would refuse to replace the file. Renaming it to its own name tests that, and changes nothing."""
    if os.name != "nt":
        return False
    try:
        os.rename(path, path)
    except PermissionError:
        return True
    return False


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
        if _is_held_open(out):
            raise OutputError(f"{out} is open in another program: close it there, or name another file to write")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"cannot make the folder {folder}: {error.strerror}") from None


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Rename each source to its target. If one fails, or the user interrupts, those that are done are undone."""
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if not os.path.lexists(source) and os.path.lexists(target):
                target.rename(source)
        raise


def _merge(stage: Path, folder: Path, manifest: Path, trash: Path) -> None:
    """Move the staged files into `folder`, and those that unips wrote there before into `trash`."""
    old = written_before(folder, stage, manifest)
    new = {path.relative_to(stage) for path in stage.rglob("*") if not path.is_dir()}
    for name in sorted(new - old):
        if os.path.lexists(folder / name):
            raise OutputError(f"{folder / name} is not from unips, so it will not be replaced: choose another folder")
    # The manifest changes after the obsolete files have gone and before any other file comes. Even after a kill, it
    # then lists all that is ours, and its hashes show that the bundle is incomplete.
    moves = [(folder / name, trash / name) for name in old - new]
    for name in sorted(new, key=lambda name: name != manifest):
        if name in old:
            moves.append((folder / name, trash / name))
        moves.append((stage / name, folder / name))
    _move_all(moves)
    for emptied in sorted({parent for name in old - new for parent in name.parents[:-1]}, reverse=True):
        with suppress(OSError):  # It still holds files.
            (folder / emptied).rmdir()


@contextmanager
def staged_folder(folder: Path, manifest: str, kind: str) -> Iterator[Path]:
    """Give an empty folder, whose files move into `folder` if the block succeeds.

    They replace the bundle or repository that unips wrote there before, and nothing else. `manifest` is the relative
    path of the bundle's manifest, and `kind` names the folder in a message.
    """
    folder = folder.resolve()
    try:
        if not may_write_into(folder, Path(manifest)):
            raise OutputError(f"{folder} exists and is not a {kind}, so it will not be replaced: choose another folder")
        make_folder(folder.parent)
        # A folder that exists may be a mount point, which can neither be renamed nor take files from its parent.
        with tempfile.TemporaryDirectory(prefix=STAGE_PREFIX, dir=folder if folder.exists() else folder.parent) as work:
            stage = Path(work, "new")
            stage.mkdir()
            yield stage
            if folder.exists():
                _merge(stage, folder, Path(manifest), Path(work, "old"))
            else:
                stage.rename(folder)
    except OSError as error:
        raise OutputError(f"cannot write {folder}: {error.strerror}") from None
