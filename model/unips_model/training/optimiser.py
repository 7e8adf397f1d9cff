"""Muon for `nano`'s inner convolutions, and Adam for the rest and for the paper's network.

Muon is from Keller Jordan et al., "Muon: an optimizer for hidden layers in neural networks" (2024).
PyTorch's own takes no convolutions, and works in bf16, which most CPUs only emulate.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from unips_model.models import Model
from unips_model.paper.network import UniPS


def orthogonalise(matrices: Tensor) -> Tensor:
    """Push the singular values of [N,rows,columns] towards 1, by a quintic Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    x = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Muon(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": 0.95, "weight_decay": 0.03})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            alike = defaultdict(list)
            for weight in group["params"]:
                if weight.grad is None:
                    continue
                velocity = self.state[weight].setdefault("velocity", torch.zeros_like(weight))
                velocity.lerp_(weight.grad, 1 - group["momentum"])
                alike[weight.shape].append((weight, weight.grad.lerp(velocity, group["momentum"]).flatten(1)))
            for shape, pairs in alike.items():
                updates = orthogonalise(torch.stack([direction for _, direction in pairs]))
                size = 0.2 * max(updates.shape[1:]) ** 0.5  # the size of Adam's steps, so one rate serves both
                for (weight, _), update in zip(pairs, updates, strict=True):
                    weight.mul_(1 - group["lr"] * group["weight_decay"])
                    weight.add_(update.reshape(shape), alpha=-group["lr"] * size)


def make_optimisers(model: Model, rate: float) -> list[torch.optim.Optimizer]:
    """Each parameter group keeps its full rate as `peak`."""
    # A mapping that moves quickly would leave the UNet chasing its latent space.
    mapping = {"params": list(model.mit.parameters()), "lr": rate / 50}
    if isinstance(model, UniPS):
        # Large steps drive the interaction's tanh into saturation, after which nothing before it learns. Muon's do so
        # everywhere. So do Adam's in the first convolution, whose thousands of inputs are alike and so move together.
        rest = [p for p in model.unet.parameters() if p is not model.unet.stem.weight]
        groups = [{"params": rest, "lr": rate}, {"params": [model.unet.stem.weight], "lr": rate / 50}, mapping]
        optimisers: list[torch.optim.Optimizer] = [torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]
    else:
        inner = [p for name, p in model.unet.named_parameters() if p.ndim == 4 and not name.startswith("out.")]
        rest = [p for p in model.unet.parameters() if all(p is not q for q in inner)]
        groups = [{"params": rest, "lr": rate / 2}, mapping]
        optimisers = [Muon(inner, rate), torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)]
    for optimiser in optimisers:
        for group in optimiser.param_groups:
            group["peak"] = group["lr"]
    return optimisers
