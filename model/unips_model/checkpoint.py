"""Checkpoints: a folder with `config.json` and `weights.safetensors`. Nothing in one is pickled."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from unips.errors import ModelError
from unips.inference import bundle
from unips.limits import MAX_STEPS, check_number
from unips.storage.atomic import write_atomically, write_json
from unips.storage.formats import read_versioned
from unips_model.config import VARIANTS, Config
from unips_model.network import UniPS

FORMAT, VERSION = "unips checkpoint", 3
PAPER_STEPS = 10


@dataclass(frozen=True)
class Checkpoint:
    """`training` says what the weights learnt from, and is None for random ones. `steps` is their default.

    `pull` corrects these weights' habit of dimming the PAN's detail: see `ModelInfo`.
    """

    model: UniPS
    training: dict[str, Any] | None = None
    steps: int = PAPER_STEPS
    pull: float = bundle.USUAL_PULL

    def describe(self) -> dict[str, Any]:
        return {"config": asdict(self.model.config), "training": self.training, "steps": self.steps, "pull": self.pull}

    def save(self, folder: Path) -> None:
        write_tensors(folder / bundle.WEIGHTS, self.model.state_dict())
        write_json(folder / bundle.CHECKPOINT_CONFIG, {"format": FORMAT, "version": VERSION, **self.describe()})


def write_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str] | None = None) -> None:
    write_atomically(path, safetensors.torch.save({name: t.contiguous() for name, t in tensors.items()}, metadata))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    try:
        with safe_open(path, "pt") as file:
            return {name: file.get_tensor(name) for name in list(file.keys())}, file.metadata() or {}
    except (OSError, SafetensorError) as error:
        raise ModelError(f"cannot read {path}: {error}") from None


def random_model(config: Config, seed: int = 0) -> UniPS:
    """Seeded weights under which every layer matters, unlike those that training starts from."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        model = UniPS(config)
        model.unet.out.reset_parameters()
        model.mit.experts.out.normal_(0, 0.3)
        for module in model.modules():
            if isinstance(module, torch.nn.GroupNorm | torch.nn.LayerNorm):
                module.weight.normal_(1, 0.1)
                module.bias.normal_(0, 0.1)
    return model.eval()


def load_checkpoint(model: str | os.PathLike[str]) -> Checkpoint:
    """The shipped `nano`, a paper's variant with random weights, or the folder of a checkpoint or a bundle."""
    if model in bundle.PAPER_VARIANTS:
        return Checkpoint(random_model(VARIANTS[str(model)]))
    folder = bundle.model_folder(model)
    if (folder / bundle.MANIFEST).is_file():
        opened = bundle.Bundle.open(folder)
        path, weights, content = (
            folder / bundle.MANIFEST,
            opened.file(bundle.WEIGHTS),
            opened.manifest.get("checkpoint", {}),
        )
    else:
        path, weights = folder / bundle.CHECKPOINT_CONFIG, folder / bundle.WEIGHTS
        content = read_versioned(path, FORMAT, VERSION)
    try:
        check_number("steps", content["steps"], 1, MAX_STEPS, whole=True)
        config = Config(**{**content["config"], "multipliers": tuple(content["config"]["multipliers"])})
        pull = content.get("pull", bundle.USUAL_PULL)  # Versions 1 and 2 did not store it.
        check_number("pull", pull, 0, 1)
        check_number("inputs_version", config.inputs_version, 1, bundle.INPUTS_VERSION, whole=True)
        checkpoint = Checkpoint(UniPS(config).eval(), content["training"], content["steps"], pull)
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
