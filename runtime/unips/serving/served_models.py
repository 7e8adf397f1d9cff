"""The models that a user asks to have served, by giving `--model` once for each."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from unips.errors import InputError
from unips.inference.bundle import CHECKPOINT_CONFIG, MANIFEST, Bundle
from unips.inference.model_source import PAPER_VARIANTS, ModelSource, load_bundle
from unips.serving.names import DEFAULT, ROLES, split_name, version_stem

SERVED_VERSIONS = 2  # The one before the newest stays, for the scenes that were begun with it and for comparisons.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_VERSION = re.compile(r"[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class ServedModel:
    names: tuple[str, ...]  # The first is the stem of its Triton models. Only the first model can have a second.
    source: str  # what `load_bundle` takes, or a folder of versions

    def versions(self) -> dict[int, Path]:
        """Its numbered folders, as in a Triton repository. There are none if the source is a single model."""
        folder = Path(self.source)
        if self.source in ("nano", *PAPER_VARIANTS) or not os.path.isdir(folder):
            return {}
        if any(os.path.isfile(folder / name) for name in (MANIFEST, CHECKPOINT_CONFIG)):
            return {}
        return {int(path.name): path for path in folder.iterdir() if _VERSION.fullmatch(path.name) and path.is_dir()}


def _check_name(name: str, flag: str) -> None:
    if not _NAME.fullmatch(name):
        raise InputError(f"--model {flag}: a name is up to 64 letters, digits, - and _, and starts with neither sign")
    # A name that ends in "_guided" would make the name of its own step model that of another's guided step.
    if name.startswith(f"{DEFAULT}_") or split_name(name)[1] or name.endswith("_guided"):
        endings = ", ".join(f"_{role}" for role in (*ROLES, "guided"))
        raise InputError(f"--model {flag}: a name may not start with {DEFAULT}_, nor end with any of {endings}")


def parse_models(flags: Sequence[str] | None) -> list[ServedModel]:
    """Each flag is NAME=MODEL. The first is also served as `unips`, so it needs no name."""
    models = list[ServedModel]()
    for flag in flags or ["nano"]:
        name, equals, source = flag.partition("=")
        if not equals or "/" in name or os.path.exists(flag):
            if models:
                raise InputError(f"--model {flag} needs a name, since only the first is {DEFAULT}: give NAME={flag}")
            name, source = DEFAULT, flag
        _check_name(name, flag)
        if not source:
            raise InputError(f"--model {flag} names no model: give its folder after the =")
        if any(name in model.names for model in models):
            raise InputError(f"--model {flag}: an earlier --model is already served as {name}")
        models.append(ServedModel((name,) if models or name == DEFAULT else (DEFAULT, name), source))
    return models


def plan_stems(models: Sequence[ServedModel]) -> tuple[dict[str, str], dict[str, str]]:
    """For a repository that is written once: the source for each stem, and the stem for each other name."""
    sources, aliases = dict[str, str](), dict[str, str]()
    for model in models:
        newest = sorted(model.versions().items(), reverse=True)[:SERVED_VERSIONS]
        own = {version_stem(model.names[0], number): str(folder) for number, folder in newest}
        own = own or {model.names[0]: model.source}
        sources |= own
        aliases |= {name: next(iter(own)) for name in model.names if name not in own}
    return sources, aliases


def open_bundle(source: str, mapping: str | None, is_alone: bool) -> Bundle:
    """`load_bundle`. Among several models, `mapping` is only for those that do not record their own."""
    takes_mapping = is_alone or ModelSource.find(source).kind in ("variant", "authors")
    return load_bundle(source, mapping if takes_mapping else None)
