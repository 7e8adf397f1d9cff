"""The training objective, on the paper's noisy states or on the sampler's own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from unips_model import bridge
from unips_model.config import EXPERTS
from unips_model.network import UniPS, project, project_cues

BALANCE_WEIGHT = 0.001
FIRST_STEP_ODDS = 0.3  # the first step has no hint of the truth, and every later step builds on it


@dataclass(frozen=True)
class Crops:
    """Crops of one band count, in standard form. `estimate` is the model's own last result for them."""

    ms: Tensor
    cues: Tensor
    truth: Tensor
    estimate: Tensor | None = None

    def first(self, count: int) -> "Crops":
        estimate = None if self.estimate is None else self.estimate[:count]
        return Crops(self.ms[:count], self.cues[:count], self.truth[:count], estimate)


def load_balance(scores: Tensor, bands: int) -> Tensor:
    """1 when experts are used evenly, and more as the router favours some. `scores` is [N,16]."""
    used = F.one_hot(scores.topk(bands).indices, EXPERTS).float().mean((0, 1))
    return EXPERTS * (used * scores.mean(0)).sum()


def draw_states(group: Crops, forward: Tensor, latent: Tensor, own_states: bool) -> tuple[Tensor, Tensor]:
    """Times [N] and the states z_t at them."""
    count, last = len(latent), bridge.POINTS - 1
    if not own_states:
        time = torch.randint(bridge.POINTS, (count,)).masked_fill(torch.rand(count) < FIRST_STEP_ODDS, last)
        return time, bridge.state_at(time, project(group.truth, forward), latent, torch.randn_like(latent))
    if group.estimate is None:
        return torch.full((count,), last), latent
    # The sampler adds no noise, and its state says little until Θ rises, late in the walk.
    time = (torch.rand(count) ** 1.5 * last).long()
    return time, bridge.state_at(time, project(group.estimate, forward), latent, torch.zeros_like(latent))


def bridge_loss(model: UniPS, groups: list[Crops], own_states: bool) -> tuple[Tensor, list[Crops]]:
    """‖ẑ_0 − z_0‖₁ + ‖ẑ_0·T* − y‖₁ for each pixel, plus load balancing; and the groups with new estimates."""
    device = groups[0].ms.device.type
    mappings = [model.mit(group.ms) for group in groups]
    latents = [project(group.ms, mapping.forward) for group, mapping in zip(groups, mappings, strict=True)]
    drawn = [draw_states(g, m.forward, z, own_states) for g, m, z in zip(groups, mappings, latents, strict=True)]
    times, states = zip(*drawn, strict=True)
    cues = [project_cues(group.cues, mapping.forward) for group, mapping in zip(groups, mappings, strict=True)]
    images = [torch.cat(x) for x in (states, latents, cues)]
    with torch.autocast(device, enabled=device == "cuda"):
        residuals = model.unet(
            *(x.contiguous(memory_format=torch.channels_last) for x in images), torch.cat(times).to(images[0])
        )

    loss, results = images[0].new_zeros(()), []
    parts = residuals.float().split([len(z) for z in latents])
    for group, mapping, latent, residual in zip(groups, mappings, latents, parts, strict=True):
        clean = latent + residual
        estimate = project(clean, mapping.inverse)
        errors = (clean - project(group.truth, mapping.forward)).abs().sum() + (estimate - group.truth).abs().sum()
        balance = BALANCE_WEIGHT * load_balance(mapping.scores, group.ms.shape[1])
        loss = loss + errors / residuals[:, 0].numel() + balance / len(groups)
        results.append(replace(group, estimate=estimate.detach()))
    return loss, results
