"""The diffusion bridge from the latent MS, z_T, to the latent result, z_0."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

POINTS = 1000
LAMBDA = 0.001

Denoiser = Callable[[Tensor, int], Tensor]  # z_t, t → ẑ_0
Objective = Callable[[Tensor], Tensor]  # ẑ_0 → L for each image, [N]


def schedule(time: Tensor) -> tuple[Tensor, Tensor]:
    """Θ_t and Σ_t in float64, for whole times from −1 (z_0) to 999 (z_T)."""
    sums = torch.linspace(1e-4, 0.02, POINTS, dtype=torch.float64).cumsum(0)
    before = torch.cat([sums.new_zeros(1), sums])[time.cpu() + 1]
    theta = (sums[-1] - before).sinh() / sums[-1].sinh()
    return theta, (2 * LAMBDA * before.sinh() * theta).sqrt()


def state_at(time: Tensor, clean: Tensor, latent: Tensor, noise: Tensor) -> Tensor:
    """z_t for times [N], from z_0, z_T and ε."""
    theta, sigma = (x.to(latent)[:, None, None, None] for x in schedule(time))
    return latent + theta * (clean - latent) + sigma * noise


def image_norms(residual: Tensor) -> Tensor:
    """The norm of each image of [N,C,H,W]. Rows go first, since PyTorch's fp32 norm of a whole tile is off by 1e-4."""
    return residual.norm(dim=3).flatten(1).norm(dim=1)


def sample(
    denoise: Denoiser, latent: Tensor, steps: int, guidance: float = 0.0, objective: Objective | None = None
) -> Tensor:
    """Sample z_0, starting from z_T. With `guidance`, each step also descends `objective` by autograd (BPS)."""
    times = [POINTS * i // steps - 1 for i in range(steps, -1, -1)]
    state = latent
    for t, s in pairwise(times):
        (theta_t, theta_s), (sigma_t, sigma_s) = (x.tolist() for x in schedule(torch.tensor([t, s])))
        k = sigma_s / sigma_t if sigma_t else 0.0
        descent: Tensor | float = 0.0
        with torch.set_grad_enabled(guidance > 0):
            state = state.detach().requires_grad_(guidance > 0)
            clean = denoise(state, t)
            if guidance and objective:
                descent = guidance * torch.autograd.grad(objective(clean).sum(), state)[0]
        with torch.no_grad():
            state = latent + k * (state - latent) + (theta_s - theta_t * k) * (clean - latent) - descent
    return state
