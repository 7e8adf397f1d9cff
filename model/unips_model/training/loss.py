"""The training objective, on the paper's noisy states or on the sampler's own."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

from unips_model import bridge
from unips_model.config import EXPERTS
from unips_model.network import UniPS, project, project_conditioning

BALANCE_WEIGHT = 0.001
L1_WEIGHT = 0.1
FRINGE_WEIGHT = 0.1
LEAST_ERROR = 0.02  # in standard form. A crop that is all but flat must not count for more than a busy one
DAMPING = 2  # its place among the optics, where it is −1 for a perfect sensor and 1 for a usual one
FIRST_STEP_ODDS = 0.3  # the first step has no hint of the truth, and every later step builds on it


@dataclass(frozen=True)
class Crops:
    """Crops of one band count, in standard form. `estimate` is the model's own last result for them."""

    ms: Tensor
    conditioning: Tensor
    truth: Tensor
    optics: Tensor
    sizes: Tensor  # [N,B]: how much a unit of each component changes the bands, as a share of them all
    estimate: Tensor | None = None

    def first(self, count: int) -> "Crops":
        estimate = None if self.estimate is None else self.estimate[:count]
        return Crops(
            self.ms[:count],
            self.conditioning[:count],
            self.truth[:count],
            self.optics[:count],
            self.sizes[:count],
            estimate,
        )


def load_balance(scores: Tensor, bands: int) -> Tensor:
    """1 when experts are used evenly, and more as the router favours some. `scores` is [N,16]."""
    used = F.one_hot(scores.topk(bands).indices, EXPERTS).float().mean((0, 1))
    return EXPERTS * (used * scores.mean(0)).sum()


def log_error(estimate: Tensor, crops: Crops) -> Tensor:
    """[N]: the logarithm of the RMS error in the bands, which is what PSNR measures.

    The standard form magnifies faint components, which are mostly noise. Under L1 alone they drown what can be learnt.
    """
    squares = (estimate - crops.truth).square().mean((2, 3))
    return 0.5 * ((squares * crops.sizes.square()).sum(1) / LEAST_ERROR**2).log1p()


def colour_fringes(estimate: Tensor, crops: Crops) -> Tensor:
    """[N]: the share of the local variation that does not follow the PAN, weighted by how rough the sensor is.

    The eye finds a fringe on flat ground as readily as on busy ground, and an L1 loss hardly sees the first.
    """
    # Windows of 3 fall differently on each of the UNet's cells, so they teach no grid.
    stack = torch.cat([estimate, crops.conditioning[:, :1]], 1)
    side = stack.shape[-1] // 3
    windows = stack[..., : 3 * side, : 3 * side].unflatten(3, (side, 3)).unflatten(2, (side, 3))
    windows = windows.permute(0, 1, 3, 5, 2, 4).flatten(2, 3)
    centred = windows - windows.mean(2, keepdim=True)
    bands, pan = centred[:, :-1], centred[:, -1:]
    variation = bands.square().sum((1, 2))
    followed = (bands * pan).sum(2).square().sum(1) / (pan.square().sum((1, 2)) + 1e-8)
    shares = (variation - followed) / (variation.detach() + 1e-3)
    roughness = (crops.optics[:, DAMPING] + 1) / 2
    return shares.mean((1, 2)) * roughness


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
    """‖ẑ_0 − z_0‖₁ + ‖ẑ_0·T* − y‖₁ for each pixel, plus the log error, colour fringes and load balancing.

    The groups come back with their new estimates.
    """
    device = groups[0].ms.device.type
    mappings = [model.mit(group.ms) for group in groups]
    latents = [project(group.ms, mapping.forward) for group, mapping in zip(groups, mappings, strict=True)]
    drawn = [draw_states(g, m.forward, z, own_states) for g, m, z in zip(groups, mappings, latents, strict=True)]
    times, states = zip(*drawn, strict=True)
    conditioning = [
        project_conditioning(group.conditioning, mapping.forward)
        for group, mapping in zip(groups, mappings, strict=True)
    ]
    images = [torch.cat(x).contiguous(memory_format=torch.channels_last) for x in (states, latents, conditioning)]
    with torch.autocast(device, enabled=device == "cuda"):
        residuals = model.unet(*images, torch.cat(times).to(images[0]), torch.cat([group.optics for group in groups]))

    loss, results = images[0].new_zeros(()), []
    parts = residuals.float().split([len(z) for z in latents])
    for group, mapping, latent, residual in zip(groups, mappings, latents, parts, strict=True):
        clean = latent + residual
        estimate = project(clean, mapping.inverse)
        latent_errors = (clean - project(group.truth, mapping.forward)).abs().mean((2, 3)).sum(1)
        band_errors = (estimate - group.truth).abs().mean((2, 3)).sum(1)
        errors = L1_WEIGHT * (latent_errors + band_errors) + log_error(estimate, group)
        errors = errors + FRINGE_WEIGHT * colour_fringes(estimate, group)
        balance = BALANCE_WEIGHT * load_balance(mapping.scores, group.ms.shape[1])
        loss = loss + errors.sum() / len(residuals) + balance / len(groups)
        results.append(replace(group, estimate=estimate.detach()))
    return loss, results
