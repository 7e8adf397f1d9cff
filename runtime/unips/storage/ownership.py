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
# A repository's models either have one of these names, or begin their config with a line that holds their own.
_MODELS = re.compile(r"unips(_(bridge|condition|decode|fetch|finish|guided_step|mit|prepare|step|tiles|uint16))?")
SIGNATURE = "# unips wrote the model {}.\n"
_MODEL_FILES = "config.pbtxt", "[1-9]*/.keep", "1/model.py", "1/model.onnx", "1/model.plan", "1/__pycache__/model.*.pyc"
_MODEL_MANIFEST = Path("1", "bundle", "manifest.json")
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
        names = {path.name for path in new_manifest.parent.glob("*")}
    return [path for path in manifest.parent.iterdir() if path.name in names or path == manifest]


def _is_signed(model: Path) -> bool:
    try:
        with (model / "config.pbtxt").open("rb") as config:
            return config.readline() == os.fsencode(SIGNATURE.format(model.name))
    except OSError:
        return False


def is_our_model(model: Path) -> bool:
    """Whether a folder in a repository has a name that unips keeps for itself, or a config that unips signed."""
    return bool(_MODELS.fullmatch(model.name)) or _is_signed(model)


def _repository_files(folder: Path, stage: Path, has_manifest: bool) -> Iterator[Path]:
    """A model's name alone shows it to be ours only if the repository `has_manifest`, as the usual bundle's."""
    for model in folder.iterdir():
        if is_our_model(model) if has_manifest else _is_signed(model):
            for pattern in _MODEL_FILES:
                yield from model.glob(pattern)
            if _is_our_manifest(model / _MODEL_MANIFEST):
                yield from _bundle_files(model / _MODEL_MANIFEST, stage / model.name / _MODEL_MANIFEST)
    script = folder / _BUILD_SCRIPT
    if script.is_file() and script.read_bytes().startswith(_BUILD_SCRIPT_START):
        yield script


def written_before(folder: Path, stage: Path, manifest: Path) -> set[Path]:
    """The files that unips wrote in `folder`, relative to it. What a link to another folder leads to is left out."""
    has_manifest = _is_our_manifest(folder / manifest)
    if manifest.parent.name:
        files = list(_repository_files(folder, stage, has_manifest))
    else:
        files = _bundle_files(folder / manifest, stage / manifest) if has_manifest else []
    return {path.relative_to(folder) for path in files if not path.is_dir() and path.parent == path.parent.resolve()}


def may_write_into(folder: Path, manifest: Path) -> bool:
    """Whether the folder is vacant or already ours. A repository may also join a user's own Triton models."""
    if folder.is_file():
        return False
    is_repository = bool(manifest.parent.name)
    return is_vacant(folder) or _is_our_manifest(folder / manifest) or (is_repository and _holds_triton_models(folder))
