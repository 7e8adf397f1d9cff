"""Training `nano`, on simulated sensors."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from unips.errors import InputError
from unips_model.legacy.config import EarlierConfig, is_lean
from unips_model.models import Model
from unips_model.nano.config import NanoConfig
from unips_model.nano.network import Nano
from unips_model.training.ground import Picture
from unips_model.training.imagery import pair_files, read_pictures
from unips_model.training.loss import Crops, bridge_loss, first_step_loss
from unips_model.training.monitor import CROPS, SEED, SETS, gain_over_cubic
from unips_model.training.pairs import PairMaker
from unips_model.training.settings import Settings
from unips_model.training.state import State

CARRY_AGAIN_ODDS = 0.35  # A crop may be refined many times over, as it is over many steps.


def _fingerprint(pictures: Sequence[Picture]) -> str:
    digest = hashlib.sha256()
    for picture in pictures:
        digest.update(picture.ms[:, ::8, ::8].tobytes())
    return digest.hexdigest()[:16]


class NanoTask:
    def __init__(self, paths: Sequence[Path], held_out: Sequence[Path], settings: Settings, config: NanoConfig) -> None:
        if settings.states in ("first", "later") and isinstance(config, EarlierConfig):
            raise InputError(f"--states {settings.states} needs a model of the current nano's kind: use --states auto")
        if settings.peak is not None:
            raise InputError(f"--peak is for the paper's network, and {config.name} needs none")
        if files := pair_files([*paths, *held_out])[0]:
            raise InputError(
                f"{files[0]} holds ready-made pairs, which only the paper's network learns from: see --model"
            )
        self.pictures, self.settings, self.config = read_pictures(paths), settings, config
        self.images, self.fingerprint = len(self.pictures), _fingerprint(self.pictures)
        self._pairs: PairMaker | None = None
        scored = read_pictures(held_out) if held_out else self.pictures
        maker = PairMaker(scored, settings.crop, CROPS, SEED, config.inputs_version)
        self.scored = [maker.plain_batch(index) for index in range(SETS)]

    def loss(self, state: State, rank: int) -> Tensor:
        model, settings = state.model, self.settings
        assert isinstance(model, Nano)
        if self._pairs is None:
            seed = settings.seed, rank
            self._pairs = PairMaker(self.pictures, settings.crop, settings.batch, seed, self.config.inputs_version)
        batch = Crops(*(torch.from_numpy(x).to(state.device) for x in self._pairs.batch(state.iteration)))
        if settings.states == "first":
            return first_step_loss(model, batch)
        own_states = is_lean(self.config) if settings.states == "auto" else settings.states in ("own", "later")
        loss, results = bridge_loss(model, [batch] if state.carried is None else [batch, state.carried], own_states)
        if own_states:
            count = settings.batch if settings.states == "later" else max(settings.batch // 4, 1)
            state.carried = results[-1 if torch.rand(()) < CARRY_AGAIN_ODDS else 0].first(count)
        return loss

    def score(self, model: Model) -> float:
        """The mean gain in PSNR of one step over cubic interpolation, in normalised components."""
        gains, device = [], next(model.parameters()).device
        for arrays in self.scored:
            cubic, *fields = (torch.from_numpy(x).to(device) for x in arrays)
            crops = Crops(*fields)
            estimate = model(crops.ms, crops.conditioning, steps=1, mosaic=crops.start, optics=crops.optics)
            gains.append(gain_over_cubic(crops.fused(estimate - crops.ms), cubic, crops.truth))
        return torch.cat(gains).mean().item()
