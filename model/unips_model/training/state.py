"""A run's whole state, in one file that is replaced atomically, so that a kill at any moment loses little."""

import json
from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unips.errors import InputError, ModelError
from unips_model.checkpoint import read_tensors, write_tensors
from unips_model.models import Model
from unips_model.training.legacy import upgrade_carried
from unips_model.training.loss import Crops
from unips_model.training.optimiser import make_optimisers

FORMAT, VERSION = "unips training state", 4
FILE = "resume.safetensors"
AVERAGE_DECAY = 0.998


@dataclass
class State:
    """`recipe` is all that the result depends on. `carried` holds crops that the next batch refines again."""

    model: Model
    average: Model
    optimisers: list[torch.optim.Optimizer]
    recipe: dict[str, Any]
    iteration: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    carried: Crops | None = None

    @classmethod
    def start(cls, model: Model, rate: float, recipe: dict[str, Any]) -> "State":
        return cls(model, deepcopy(model).requires_grad_(False), make_optimisers(model, rate), recipe)

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    @torch.no_grad()
    def update_average(self) -> None:
        share = max(1 - AVERAGE_DECAY, 9 / (self.iteration + 10))  # quick at first, to forget the random start
        for average, weight in zip(self.average.parameters(), self.model.parameters(), strict=True):
            average.lerp_(weight, share)

    def save(self, folder: Path) -> None:
        parts = {"model": self.model.state_dict(), "average": self.average.state_dict()}
        for number, optimiser in enumerate(self.optimisers):
            slots = optimiser.state_dict()["state"].items()
            parts[f"optimiser{number}"] = {f"{index}.{key}": t for index, slot in slots for key, t in slot.items()}
        if self.carried is not None:
            parts["carried"] = {name: t.clone() for name, t in vars(self.carried).items()}
        facts = {"version": VERSION, "recipe": self.recipe, "iteration": self.iteration, "history": self.history}
        tensors = {f"{part}/{name}": t for part, named in parts.items() for name, t in named.items()}
        write_tensors(folder / FILE, tensors, {FORMAT: json.dumps(facts)})

    def restore(self, folder: Path) -> None:
        tensors, metadata = read_tensors(folder / FILE)
        facts = json.loads(metadata.get(FORMAT, "{}"))
        if facts.get("version") not in range(1, VERSION + 1):
            raise ModelError(f"{folder / FILE} is not a training state that this release reads")
        for key, value in self.recipe.items():
            if facts["recipe"].get(key) != value:
                raise InputError(
                    f"{folder} holds a run whose {key} is {facts['recipe'].get(key)}, not {value}: "
                    "repeat its command to resume it, or choose another --out"
                )
        parts: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in tensors.items():
            part, name = key.split("/")
            parts[part][name] = tensor.to(self.device)
        self.model.load_state_dict(parts["model"])
        self.average.load_state_dict(parts["average"])
        for number, optimiser in enumerate(self.optimisers):
            slots: dict[int, dict[str, Tensor]] = defaultdict(dict)
            for key, tensor in parts[f"optimiser{number}"].items():
                index, name = key.split(".")
                slots[int(index)][name] = tensor
            optimiser.load_state_dict({**optimiser.state_dict(), "state": slots})
        self.iteration, self.history = facts["iteration"], facts["history"]
        if parts["carried"]:
            self.carried = Crops(**upgrade_carried(parts["carried"], facts["version"]))
