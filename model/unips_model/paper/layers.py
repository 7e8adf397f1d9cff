"""Infinite-UNet's building blocks. Images are [N,channels,H,W]."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.heads import HEAD_WIDTH, HEADS

GROUPS = 8
EPSILON = 1e-5  # Every norm adds this to its variance.
LEAST_LENGTH = 1e-6  # The interaction divides a pixel by its length, or by this if that is smaller.
LARGEST_PRODUCT, POLE_MARGIN = 0.999, 1e-6  # These keep the geometric series away from its pole.


def conv(inputs: int, outputs: int, side: int, bias: bool = True) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, side, padding=side // 2, bias=bias)


def two_convs(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(conv(inputs, outputs, 3), nn.GELU(), conv(outputs, outputs, 3))


class StandardisedConv(nn.Conv2d):
    """A 3×3 convolution in which each output channel's weights get a mean of 0 and a variance of 1."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def standardised(self) -> Tensor:
        return F.layer_norm(self.weight, self.weight.shape[1:], eps=EPSILON)

    def forward(self, x: Tensor) -> Tensor:
        return F.conv2d(x, self.standardised(), self.bias, padding=1)


class ChannelNorm(nn.Module):
    """A layer norm over each pixel's channels, with a gain and no bias."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(1, width, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        centred = x - x.mean(1, keepdim=True)
        return centred * (centred.square().mean(1, keepdim=True) + EPSILON).rsqrt() * self.gain


class ResidualBlock(nn.Module):
    """Twice a convolution, a group norm and SiLU. The time scales and shifts the first norm's result."""

    def __init__(self, inputs: int, outputs: int, time_width: int) -> None:
        super().__init__()
        self.film = nn.Linear(time_width, 2 * outputs)
        self.first, self.first_norm = StandardisedConv(inputs, outputs), nn.GroupNorm(GROUPS, outputs, EPSILON)
        self.second, self.second_norm = StandardisedConv(outputs, outputs), nn.GroupNorm(GROUPS, outputs, EPSILON)
        self.skip: nn.Module = nn.Identity() if inputs == outputs else conv(inputs, outputs, 1)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        scale, shift = self.film(time)[..., None, None].chunk(2, 1)
        h = F.silu(self.first_norm(self.first(x)) * (1 + scale) + shift)
        return F.silu(self.second_norm(self.second(h))) + self.skip(x)


class Attention(nn.Module):
    """Full attention between all pixels, added to its input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = ChannelNorm(width)
        self.qkv = conv(width, 3 * HEADS * HEAD_WIDTH, 1, bias=False)
        self.out = conv(HEADS * HEAD_WIDTH, width, 1)

    def heads(self, x: Tensor) -> tuple[Tensor, ...]:
        """The queries, keys and values, each [N,heads,head width,pixels]."""
        return self.qkv(self.norm(x)).reshape(len(x), 3, HEADS, HEAD_WIDTH, -1).unbind(1)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = (part.mT.contiguous() for part in self.heads(x))
        attended = F.scaled_dot_product_attention(q, k, v).mT
        return x + self.out(attended.reshape(len(x), -1, *x.shape[2:]))


class LinearAttention(Attention):
    """Attention through one small context matrix for each head, at a cost linear in the pixels."""

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.out_norm = ChannelNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.heads(x)
        context = k.softmax(3) @ v.mT / (v.shape[3] * HEAD_WIDTH**0.5)
        attended = context.mT @ q.softmax(2)
        return x + self.out_norm(self.out(attended.reshape(len(x), -1, *x.shape[2:])))


class Interaction(nn.Module):
    """The latent's features meet the PAN's. The exponential and the geometric series hold every power of u ⊙ w."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.latent, self.pan = two_convs(width, width), two_convs(width, width)
        self.fuse = two_convs(4 * width, width)

    @staticmethod
    def terms(u: Tensor, w: Tensor) -> Tensor:
        u_length, w_length = (x.square().sum(1, keepdim=True).clamp(min=LEAST_LENGTH**2).sqrt() for x in (u, w))
        product = u * w
        cosines = (product / (u_length * w_length)).clamp(-LARGEST_PRODUCT, LARGEST_PRODUCT)
        return torch.cat([u, w, product.exp(), 1 / (1 + POLE_MARGIN - cosines)], 1)

    def forward(self, latent: Tensor, pan: Tensor) -> Tensor:
        return self.fuse(self.terms(self.latent(latent).tanh(), self.pan(pan).tanh()))
