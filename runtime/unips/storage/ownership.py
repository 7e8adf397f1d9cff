"""Telling what any release of unips wrote, in a bundle's or a Triton repository's folder, from a user's own files.

Here `manifest` is the relative path of the bundle's manifest: at the top of a bundle, or in a repository's model.
"""

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path

from unips.storage.formats import decode_text

# A system may put these in a new volume or an empty folder.
_SYSTEM_FILES = {"lost+found", "System Volume Information", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini"}
# Every model that any release has put in a repository, and every file that one can have.
_MODELS = re.compile(r"unips(_(bridge|condition|decode|fetch|finish|guided_step|mit|prepare|step|tiles|uint16))?")
_MODEL_FILES = "config.pbtxt", "1/.keep", "1/model.py", "1/model.onnx", "1/model.plan", "1/__pycache__/model.*.pyc"
_BUILD_SCRIPT, _BUILD_SCRIPT_START = "build_plans.sh", b"#!/bin/sh\n# Never run on a GPU"


def is_vacant(folder: Path) -> bool:
    """Whether the folder is absent, or holds only hidden files and those of a fresh volume, such as lost+found."""
    return not folder.exists() or all(name in _SYSTEM_FILES or name.startswith(".") for name in os.listdir(folder))


def _is_our_manifest(path: Path) -> bool:
    return path.is_file() and bool(re.search(r'"format":\s*"unips ', decode_text(path.read_bytes())))


def _holds_triton_models(folder: Path) -> bool:
    models = (path for path in folder.iterdir() if path.is_dir() and os.access(path, os.R_OK | os.X_OK))
    return any((model / "config.pbtxt").is_file() or any(model.glob("[0-9]*/model.*")) for model in models)


def _bundle_files(manifest: Path, new_manifest: Path) -> list[Path]:
    """A bundle's files, as its manifest lists them. If that is damaged, they are taken to be those of the new one."""
    try:
        names = set(json.loads(decode_text(manifest.read_bytes()))["files"].keys())
    except (ValueError, KeyError, TypeError, AttributeError):
        names = set(os.listdir(new_manifest.parent))
    return [path for path in manifest.parent.iterdir() if path.name in names or path == manifest]


def _repository_files(folder: Path) -> Iterator[Path]:
    for model in folder.iterdir():
        if _MODELS.fullmatch(model.name):
            for pattern in _MODEL_FILES:
                yield from model.glob(pattern)
    script = folder / _BUILD_SCRIPT
    if script.is_file() and script.read_bytes().startswith(_BUILD_SCRIPT_START):
        yield script


def written_before(folder: Path, stage: Path, manifest: Path) -> set[Path]:
    """The files that unips wrote in `folder`, relative to it. What a link to another folder leads to is left out."""
    if not _is_our_manifest(folder / manifest):
        return set()
    files = _bundle_files(folder / manifest, stage / manifest)
    if manifest.parent.name:
        files += _repository_files(folder)
    return {path.relative_to(folder) for path in files if not path.is_dir() and path.parent == path.parent.resolve()}


def may_write_into(folder: Path, manifest: Path) -> bool:
    """Whether the folder is vacant or already ours. A repository may also join a user's own Triton models."""
    if folder.is_file():
        return False
    is_repository = bool(manifest.parent.name)
    return is_vacant(folder) or _is_our_manifest(folder / manifest) or (is_repository and _holds_triton_models(folder))
