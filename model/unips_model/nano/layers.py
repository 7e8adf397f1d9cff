"""The UNet's building blocks. Images are [N,channels,H,W]."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.mapping import use_kernels

BETA = 0.99  # The paper has 1, but tanh rounds to 1 and would hit the geometric term's pole.


def conv(inputs: int, outputs: int, kernel: int, stride: int = 1, bias: bool = True) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=bias)


def sinusoids(positions: Tensor, width: int) -> Tensor:
    """[N] → [N,width]."""
    # Worked out in Python, so that every engine gets the same constants.
    rates = [math.exp(-math.log(10_000) * i / (width // 2)) for i in range(width // 2)]
    angles = positions[:, None] * torch.tensor(rates, dtype=positions.dtype, device=positions.device)
    return torch.cat([angles.sin(), angles.cos()], 1)


class ResidualBlock(nn.Module):
    """The time's embedding scales and shifts the first convolution's result. `second` is the side of the second's."""

    def __init__(self, width: int, second: int = 3) -> None:
        super().__init__()
        self.first = conv(width, width, 3)
        self.film = nn.Linear(width, 2 * width)
        self.second = nn.Sequential(conv(width, width, second))

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        scale, shift = self.film(time)[..., None, None].chunk(2, 1)
        return x + self.second(F.silu(self.first(x) * (1 + scale) + shift))


class Interaction(nn.Module):
    """The geometric and exponential series hold every power of u ⊙ w."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = conv(4 * width, width, 1)

    def forward(self, a: Tensor, b: Tensor) -> Tensor:
        if use_kernels(a):
            from unips_kernels.ops import interaction

            weight, bias = (x.to(a.dtype) for x in self.project.parameters())  # autocast leaves custom ops alone
            return interaction(a, b.to(a.dtype), weight.flatten(1), bias)
        u, w = a.tanh(), b.tanh()
        v = u * w
        return self.project(torch.cat([u, w, v.exp(), 1 / (1 - BETA * v)], 1))
