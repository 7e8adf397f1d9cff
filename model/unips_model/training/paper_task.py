"""Training the paper's network, by the paper's loss."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import torch
from torch import Tensor

from unips.errors import InputError
from unips.evaluation.benchmark_files import open_benchmark
from unips_model import bridge
from unips_model.models import Model
from unips_model.paper.mit import PATCH
from unips_model.paper.network import UniPS, decode, encode
from unips_model.training.imagery import pair_files, read_pictures
from unips_model.training.loss import BALANCE_WEIGHT, load_balance
from unips_model.training.monitor import CROPS, SEED, SETS, gain_over_cubic
from unips_model.training.paper_pairs import PaperPairs, ReadyMade, Simulated, Source
from unips_model.training.settings import Settings
from unips_model.training.state import State

FAINT = 0.01  # A new network's first guess at the detail, and its mapping's first rows, are scaled by this.


@torch.no_grad()
def start_from_the_ms(model: UniPS) -> UniPS:
    """Set a new network's last layers so that it begins by predicting z_T, which it would take long to learn.

    With faint rows, all the latent's channels past the bands are alike. So the last feature can stand for those that
    the UNet's width has no room for.
    """
    unet, width, latent = model.unet, model.config.width, model.config.latent
    for expert in model.mit.experts:
        expert.get_parameter("down.weight").mul_(FAINT)
    unet.final.second_norm.weight.mul_(FAINT)
    for weight in (*unet.final.skip.parameters(), *unet.out.parameters()):
        weight.zero_()
    channels = torch.arange(latent)
    features = channels.clamp(max=width - 1)
    unet.final.skip.get_parameter("weight")[channels[:width], width + channels[:width]] = 1
    unet.out.weight[channels, features] = 1
    return model


def paper_loss(model: UniPS, pan: Tensor, ms: Tensor, truth: Tensor) -> Tensor:
    """‖ẑ_0 − z_0‖₁ + ‖ẑ_0·T* − y‖₁ at uniform times, with each norm as a mean, plus load balancing.

    The first term is taken before the clamp, so that an output beyond it still has a gradient.
    """
    forward, inverse, scores = model.mit(torch.cat([pan, ms], 1))
    latent, clean, time = encode(ms, forward), encode(truth, forward), torch.randint(bridge.POINTS, (len(ms),))
    state = bridge.state_at(time, clean, latent, torch.randn_like(latent))
    estimate = model.unet(state, latent, 2 * pan - 1, time.to(latent))
    distances = (estimate - clean).abs().mean() + (decode(estimate.clamp(-1, 1), inverse) - truth).abs().mean()
    return distances + BALANCE_WEIGHT * load_balance(scores, ms.shape[1])


def _sources(paths: Sequence[Path], crop: int, stack: ExitStack) -> list[Source]:
    files, folders = pair_files(paths)
    sources: list[Source] = [ReadyMade(path, stack.enter_context(open_benchmark(path)), crop) for path in files]
    if folders:
        pictures = [picture for picture in read_pictures(folders) if min(picture.valid.shape) >= crop]
        if not pictures:
            raise InputError(f"--crop {crop} needs an MS image of at least {crop} pixels a side")
        sources += map(Simulated, pictures)
    return sources


class PaperTask:
    """Files of pairs stay open until the `stack` closes."""

    def __init__(self, paths: Sequence[Path], held_out: Sequence[Path], settings: Settings, stack: ExitStack) -> None:
        if settings.crop % PATCH:
            raise InputError(f"--crop must be a multiple of {PATCH}, not {settings.crop}")
        if settings.states not in ("auto", "paper"):
            raise InputError(
                f"--states {settings.states} is for nano: the paper's network learns on the paper's states"
            )
        sources = _sources(paths, settings.crop, stack)
        self.images, self.seed = len(sources), settings.seed
        self.pairs = PaperPairs(sources, settings.crop, settings.batch, settings.peak)
        scored = _sources(held_out, settings.crop, stack) if held_out else sources
        self.scored = PaperPairs(scored, settings.crop, CROPS, settings.peak)
        sizes = repr([(source.bands, source.weight, source.highest) for source in sources])
        self.fingerprint = hashlib.sha256(sizes.encode()).hexdigest()[:16]

    def loss(self, state: State, rank: int) -> Tensor:
        assert isinstance(state.model, UniPS)
        arrays = self.pairs.batch(self.seed, rank, state.iteration)[:3]
        return paper_loss(state.model, *(torch.from_numpy(x).to(state.device) for x in arrays))

    def score(self, model: Model) -> float:
        """The mean gain in PSNR of one step over cubic interpolation."""
        gains, device = [], next(model.parameters()).device
        for index in range(SETS):
            pan, ms, truth, cubic = (torch.from_numpy(x).to(device) for x in self.scored.batch(*SEED, index))
            gains.append(gain_over_cubic(model(ms, pan, steps=1), cubic, truth))
        return torch.cat(gains).mean().item()
