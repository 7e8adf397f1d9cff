"""The training objective: on the paper's noisy states, on the sampler's own, or on the first step alone."""

from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor
from torch.nn import functional as F

from unips.fusion.inputs.network_inputs import LEAST_SCALE
from unips.host.machine import cpu_identity
from unips_model import bridge
from unips_model.mapping import EXPERTS, project
from unips_model.nano.network import Nano, project_conditioning

BALANCE_WEIGHT = 0.001
L1_WEIGHT = 0.1
LOCAL_WEIGHT = 0.25
FRINGE_WEIGHT = 0.15
SOFTNESS_WEIGHT = 2.0
LEAST_ERROR = 0.02  # This is in normalised components. An almost flat crop must not count for more than a busy one.
LEAST_LOCAL_ERROR = 0.01
WINDOW = 3  # Windows of 3 pixels fall differently on each of the UNet's cells, so they teach no grid.
DAMPING = 2  # The optics have the damping at this index. It is −1 for a perfect sensor, and 1 for a usual one.
FIRST_STEP_ODDS = 0.3  # The first step has no hint of the truth, and every later step builds on it.


@dataclass(frozen=True)
class Crops:
    """Crops of one band count. `ms` and `conditioning` are the network's inputs, and the rest is in components."""

    ms: Tensor
    conditioning: Tensor
    truth: Tensor
    start: Tensor  # the result if the network changes nothing
    scale: Tensor  # of the network's output
    pan: Tensor
    optics: Tensor
    sizes: Tensor  # [N,B]: how much an error in each component counts
    to_bands: Tensor  # [N,B,B]: from components to bands that all have about the same contrast
    estimate: Tensor | None = None  # the model's own last ẑ_0·T* for these crops

    def first(self, count: int) -> "Crops":
        return replace(self, **{name: x[:count] for name, x in vars(self).items() if x is not None})

    def fused(self, output: Tensor) -> Tensor:
        """The result in components, from the network's change to `ms`."""
        return torch.addcmul(self.start, self.scale, output)

    def target(self) -> Tensor:
        """The z_0·T* that gives the truth."""
        return self.ms + (self.truth - self.start) / self.scale.clamp(min=LEAST_SCALE)


@cache
def _computes_bf16() -> bool:
    return any("avx512_bf16" in fact for fact in cpu_identity())


def _mixed_precision(device: torch.device) -> torch.autocast:
    """Half precision for the UNet, on a GPU or on a CPU that has instructions for it."""
    return torch.autocast(device.type, enabled=device.type == "cuda" or _computes_bf16())


def _window_means(image: Tensor) -> Tensor:
    """The means of [...,S,S] over each WINDOW×WINDOW square. On a CPU, two products are faster than pooling."""
    side = image.shape[-1]
    squares = torch.arange(side, device=image.device) // WINDOW
    pooling = (squares[:, None] == torch.arange(side // WINDOW, device=image.device)) / WINDOW
    return (image @ pooling).mT @ pooling


def _covariance(first: Tensor, second: Tensor) -> Tensor:
    """The covariance of two images in each window."""
    return _window_means(first * second) - _window_means(first) * _window_means(second)


def _roughness(crops: Crops) -> Tensor:
    """[N]: 0 for a perfect sensor, and 1 for a usual one."""
    return (crops.optics[:, DAMPING] + 1) / 2


def load_balance(scores: Tensor, bands: int) -> Tensor:
    """1 when experts are used evenly, and more as the router favours some. `scores` is [N,16]."""
    used = F.one_hot(scores.topk(bands).indices, EXPERTS).float().mean((0, 1))
    return EXPERTS * (used * scores.mean(0)).sum()


def log_error(fused: Tensor, crops: Crops) -> Tensor:
    """[N]: the logarithm of the RMS error in the bands, over the whole crop and in small windows.

    The first is what PSNR measures. Only the second sees a faint ring on calm water beside a shore.
    """
    squares = _window_means((fused - crops.truth).square())
    squares = (squares * crops.sizes.square()[..., None, None]).sum(1)
    whole = (squares.mean((1, 2)) / LEAST_ERROR**2).log1p()
    local = (squares / LEAST_LOCAL_ERROR**2).log1p().mean((1, 2))
    return 0.5 * torch.lerp(whole, local, LOCAL_WEIGHT)


def colour_fringes(fused: Tensor, crops: Crops) -> Tensor:
    """[N]: the share of the local variation that does not follow the PAN, weighted by how rough the sensor is.

    The eye finds a fringe on flat ground as readily as on busy ground, and an L1 loss hardly sees the first.
    """
    variation, covariances = _covariance(fused, fused).sum(1).clamp(min=0), _covariance(fused, crops.pan)
    pan_variation = _covariance(crops.pan, crops.pan)[:, 0].clamp(min=0)
    followed = covariances.square().sum(1) / (pan_variation + 1e-5)
    shares = (variation - followed) / (variation.detach() + 1e-4)
    return shares.mean((1, 2)) * _roughness(crops)


def softness(fused: Tensor, crops: Crops) -> Tensor:
    """[N]: how much of the PAN's detail the network takes out of the bands, where the truth has the contrast for it.

    The least squared error comes from leaving out uncertain detail. That blurs texture, such as foliage in red.
    """
    fused = torch.cat([crops.start[:, :1], fused[:, 1:]], 1)  # The runtime's pull restores the intensity's detail.
    bands, start, truth = (project(image, crops.to_bands) for image in (fused, crops.start, crops.truth))
    per_pan = (_covariance(crops.pan, crops.pan).clamp(min=0) + 1e-5).rsqrt()
    kept, injected = (_covariance(image, crops.pan).abs() * per_pan for image in (bands, start))
    contrast = _covariance(truth, truth).clamp(min=0).sqrt()
    shares = (torch.minimum(injected, contrast) - kept).clamp(min=0) / (contrast + LEAST_LOCAL_ERROR)
    return shares.mean((1, 2, 3)) * _roughness(crops)


def image_errors(output: Tensor, crops: Crops) -> Tensor:
    """[N]: the terms of the loss that judge the fused image."""
    fused = crops.fused(output)
    looks = FRINGE_WEIGHT * colour_fringes(fused, crops) + SOFTNESS_WEIGHT * softness(fused, crops)
    return log_error(fused, crops) + looks


def first_step_loss(model: Nano, crops: Crops) -> Tensor:
    """The loss of one step from z_T, with the mapping held at [I | 0].

    The times are random all the same, so that later steps start out predicting what the first does.
    """
    time = torch.randint(bridge.POINTS, (len(crops.ms),)).to(crops.ms)
    with _mixed_precision(crops.ms.device):
        output = model.unet.first_step(crops.ms, crops.conditioning, time, crops.optics)
    return image_errors(output.float(), crops).mean()


def draw_states(group: Crops, forward: Tensor, latent: Tensor, own_states: bool) -> tuple[Tensor, Tensor]:
    """Times [N] and the states z_t at them."""
    count, last = len(latent), bridge.POINTS - 1
    if not own_states:
        time = torch.randint(bridge.POINTS, (count,)).masked_fill(torch.rand(count) < FIRST_STEP_ODDS, last)
        return time, bridge.state_at(time, project(group.target(), forward), latent, torch.randn_like(latent))
    if group.estimate is None:
        return torch.full((count,), last), latent
    # The sampler adds no noise, and its state says little until Θ rises in the last steps.
    time = (torch.rand(count) ** 1.5 * last).long()
    return time, bridge.state_at(time, project(group.estimate, forward), latent, torch.zeros_like(latent))


def bridge_loss(model: Nano, groups: list[Crops], own_states: bool) -> tuple[Tensor, list[Crops]]:
    """‖ẑ_0 − z_0‖₁ + ‖ẑ_0·T* − y‖₁ for each pixel, plus the image's errors and load balancing.

    The groups come back with their new estimates.
    """
    mappings = [model.mit(group.start) for group in groups]
    latents = [project(group.ms, mapping.forward) for group, mapping in zip(groups, mappings, strict=True)]
    drawn = [draw_states(g, m.forward, z, own_states) for g, m, z in zip(groups, mappings, latents, strict=True)]
    times, states = zip(*drawn, strict=True)
    conditioning = [
        project_conditioning(group.conditioning, mapping.forward)
        for group, mapping in zip(groups, mappings, strict=True)
    ]
    images = [torch.cat(x).contiguous(memory_format=torch.channels_last) for x in (states, latents, conditioning)]
    with _mixed_precision(images[0].device):
        residuals = model.unet(*images, torch.cat(times).to(images[0]), torch.cat([group.optics for group in groups]))

    loss, results = images[0].new_zeros(()), []
    parts = residuals.float().split([len(z) for z in latents])
    for group, mapping, latent, residual in zip(groups, mappings, latents, parts, strict=True):
        clean, target = latent + residual, group.target()
        estimate = project(clean, mapping.inverse)
        differences = torch.cat([clean - project(target, mapping.forward), estimate - target], 1)
        distances = (differences.abs().sum(1, keepdim=True) * group.scale).mean((1, 2, 3))
        errors = L1_WEIGHT * distances + image_errors(estimate - group.ms, group)
        balance = BALANCE_WEIGHT * load_balance(mapping.scores, group.ms.shape[1])
        loss = loss + errors.sum() / len(residuals) + balance / len(groups)
        results.append(replace(group, estimate=estimate.detach()))
    return loss, results
