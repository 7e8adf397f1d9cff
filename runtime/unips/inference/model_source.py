"""From what a user names as a model to its bundle. Anything that is not a bundle yet is exported into the cache."""

import hashlib
import logging
import os
import subprocess
import sys
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

from unips.errors import InputError, ModelError, last_error, require_extra
from unips.inference.bundle import CHECKPOINT_CONFIG, MANIFEST, SHIPPED, WEIGHTS, Bundle
from unips.limits import check_choice
from unips.options import MAPPINGS
from unips.storage.cache import cache_folder
from unips.storage.formats import sha256

PAPER_VARIANTS = ("T", "S", "B", "L")
_EXPORTING_PACKAGES = "unips_model", "unips_export"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ModelSource:
    """One of the paper's variants, the folder of a bundle or of a checkpoint, or a file in the authors' layout."""

    kind: Literal["variant", "bundle", "checkpoint", "authors"]
    name: str
    path: Path | None = None

    @classmethod
    def find(cls, model: str | os.PathLike[str], mapping: str | None = None) -> "ModelSource":
        """A folder may also be named by its manifest, its config or its weights. `mapping` is only checked."""
        if mapping is not None:
            check_choice("mapping", mapping, MAPPINGS)
        if model in PAPER_VARIANTS:
            return cls("variant", str(model))
        path = SHIPPED if model == "nano" else Path(os.path.abspath(model))
        folder = path.parent if path.name in (MANIFEST, CHECKPOINT_CONFIG, WEIGHTS) else path
        is_bundle, is_checkpoint = (os.path.isfile(folder / name) for name in (MANIFEST, CHECKPOINT_CONFIG))
        if is_bundle or is_checkpoint:
            if mapping is not None:
                raise InputError(f"mapping is for a checkpoint of the paper's authors, and {model} records its own")
            return cls("bundle" if is_bundle else "checkpoint", folder.name, folder)
        if os.path.isfile(path):
            return cls("authors", path.stem, path)
        names = ", ".join(("nano", *PAPER_VARIANTS))
        raise ModelError(
            f"model {os.fspath(model)!r} is not one of {names}, nor a checkpoint's file, "
            "nor the folder of a bundle or a checkpoint"
        )

    def files(self) -> list[Path]:
        """The files that an export reads."""
        if self.path is None:
            return []
        return [self.path] if self.kind == "authors" else [self.path / WEIGHTS, self.path / CHECKPOINT_CONFIG]


def load_bundle(model: str | os.PathLike[str] = "nano", mapping: str | None = None) -> Bundle:
    """Open the bundle of any model that a user can name."""
    source = ModelSource.find(model, mapping)
    bundle = Bundle.open(source.path if source.path and source.kind == "bundle" else _export(source, mapping))
    bundle.info.warn_if_untrained()
    return bundle


def _exporter_sources() -> list[Path]:
    """The code that a bundle is built by. A cached bundle is built again once any of it has changed."""
    origins = [spec.origin for package in _EXPORTING_PACKAGES if (spec := find_spec(package))]
    return [path for origin in origins if origin for path in sorted(Path(origin).parent.rglob("*.py"))]


def _export(source: ModelSource, mapping: str | None) -> Path:
    """Build a bundle into the cache, once. The exporter gets its own process, so that this one never loads PyTorch."""
    try:
        hashes = [sha256(path) for path in (*source.files(), *_exporter_sources())]
    except OSError as error:
        raise ModelError(f"cannot read {error.filename}: {error.strerror}") from None
    folder = cache_folder() / "bundles" / hashlib.sha256(repr((source.name, mapping, hashes)).encode()).hexdigest()[:24]
    if not (folder / MANIFEST).is_file():
        model = str(source.path or source.name)
        require_extra(f"exporting model {model}", "export", "torch", "onnx")
        flags = [
            "--model",
            model,
            "--target",
            "cpu",
            "--out",
            str(folder),
            *(["--mapping", mapping] if mapping else []),
        ]
        # The exporter prints its first line once it has read the model, and -u makes that arrive at once.
        command = [sys.executable, "-u", "-m", "unips_export", *flags]
        with subprocess.Popen(command, bufsize=0, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as exporter:
            try:
                if exporter.stdout and exporter.stdout.readline():
                    log.info("exporting %s, once, which can take a few minutes", model)
                errors = exporter.communicate()[1]
            finally:
                exporter.terminate()
        if exporter.returncode:
            cause = last_error(errors.decode(errors="replace"))
            raise ModelError(cause if model in cause else f"cannot export {model}: {cause}")
    return folder
