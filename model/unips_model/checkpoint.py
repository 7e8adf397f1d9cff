"""Checkpoints: a folder with `config.json` and `weights.safetensors`. Nothing in one is pickled."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from unips.errors import InputError, ModelError
from unips.inference import bundle
from unips.inference.bundle import NANO, PAPER
from unips.inference.model_source import ModelSource
from unips.limits import MAX_STEPS, check_choice, check_number
from unips.options import MAPPINGS
from unips.storage.atomic import write_atomically, write_json
from unips.storage.formats import read_versioned
from unips_model.legacy.config import upgrade_config
from unips_model.models import Model, new_model, random_model
from unips_model.nano.config import NanoConfig
from unips_model.paper.authors import read_authors_checkpoint
from unips_model.paper.config import PaperConfig
from unips_model.variants import VARIANTS, Config

FORMAT, VERSION = "unips checkpoint", 4
PAPER_STEPS = 10


@dataclass(frozen=True)
class Checkpoint:
    """`training` says what the weights learnt from, and is None for random ones. `steps` is their default.

    `pull` corrects these weights' habit of dimming the PAN's detail: see `ModelInfo`.
    """

    model: Model
    training: dict[str, Any] | None = None
    steps: int = PAPER_STEPS
    pull: float = bundle.USUAL_PULL

    @property
    def family(self) -> str:
        return PAPER if isinstance(self.model.config, PaperConfig) else NANO

    def describe(self) -> dict[str, Any]:
        facts = {"training": self.training, "steps": self.steps, "pull": self.pull}
        return {"family": self.family, "config": asdict(self.model.config), **facts}

    def write_weights(self, folder: Path) -> None:
        """The file's hash identifies the model. The same tensors give other pixels under another mapping."""
        config = self.model.config
        metadata = {"mapping": config.mapping} if isinstance(config, PaperConfig) else None
        write_tensors(folder / bundle.WEIGHTS, self.model.state_dict(), metadata)

    def save(self, folder: Path) -> None:
        self.write_weights(folder)
        write_json(folder / bundle.CHECKPOINT_CONFIG, {"format": FORMAT, "version": VERSION, **self.describe()})


def write_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str] | None = None) -> None:
    write_atomically(path, safetensors.torch.save({name: t.contiguous() for name, t in tensors.items()}, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    try:
        with safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in list(file.keys())}, file.metadata() or {}
    except (OSError, SafetensorError) as error:
        raise ModelError(f"cannot read {path}: {error}") from None


def _read_folder(folder: Path) -> Checkpoint:
    """The checkpoint in this folder, which may be a bundle's."""
    if (folder / bundle.MANIFEST).is_file():
        opened = bundle.Bundle.open(folder)
        path, weights = folder / bundle.MANIFEST, opened.file(bundle.WEIGHTS)
        content = opened.manifest.get("checkpoint", {})
    else:
        path, weights = folder / bundle.CHECKPOINT_CONFIG, folder / bundle.WEIGHTS
        content = read_versioned(path, FORMAT, VERSION)
    try:
        check_number("steps", content["steps"], 1, MAX_STEPS, whole=True)
        pull = content.get("pull", bundle.USUAL_PULL)  # Versions 1 and 2 did not store it.
        check_number("pull", pull, 0, 1)
        checkpoint = Checkpoint(new_model(_config(content)).eval(), content["training"], content["steps"], pull)
    except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
        raise ModelError(f"{path} does not describe a model: {error}") from None
    tensors = read_tensors(weights)[0]
    try:
        checkpoint.model.load_state_dict(tensors)
    except RuntimeError:
        raise ModelError(f"{weights} does not fit the model that {path} describes") from None
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ModelError(f"{weights} holds weights that are not finite")
    return checkpoint


def _config(content: dict[str, Any]) -> Config:
    sizes = {**content["config"], "multipliers": tuple(content["config"]["multipliers"])}
    if content.get("family") == PAPER:  # Versions 1 to 3 did not store it.
        check_choice("mapping", sizes["mapping"], MAPPINGS)
        return PaperConfig(**sizes)
    config = upgrade_config(sizes) if "lean" in sizes else NanoConfig(**sizes)
    check_number("inputs_version", config.inputs_version, 1, bundle.INPUTS_VERSION, whole=True)
    return config


def variant(name: str, mapping: str | None = None) -> Config:
    """The sizes of a named network. One of the paper's may be given another `mapping`."""
    config = VARIANTS[name]
    if mapping is None:
        return config
    if not isinstance(config, PaperConfig):
        raise InputError(f"mapping is for the paper's network, and {name} has its own")
    return replace(config, mapping=mapping)


def load_checkpoint(model: str | os.PathLike[str], mapping: str | None = None) -> Checkpoint:
    """Any model that a user can name: see `ModelSource`. One of the paper's variants gets random weights."""
    source = ModelSource.find(model, mapping)
    if source.path is None:
        return Checkpoint(random_model(variant(source.name, mapping)))
    if source.kind == "authors":
        network = read_authors_checkpoint(source.path, mapping or "softmax")
        return Checkpoint(network, {"imported": source.path.name})
    checkpoint = _read_folder(source.path)
    if source.kind == "checkpoint":
        checkpoint.model.config = replace(checkpoint.model.config, name=source.name)
    return checkpoint
