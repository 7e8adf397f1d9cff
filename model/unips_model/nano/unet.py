"""Infinite-UNet for CPUs: predicts z_0 − z_T from the state, the latent MS, the conditioning and the time.

It works on cells of 2×2 pixels, and has no norms or attention, so a pixel depends only on its neighbourhood.
"""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.nano.config import OPTICS, NanoConfig
from unips_model.nano.layers import Interaction, ResidualBlock, conv, sinusoids


class Stage(nn.Module):
    """Latent features and the PAN, each refined on its own, meet in the interaction block."""

    def __init__(self, block: ResidualBlock | None, width: int, pan: int) -> None:
        super().__init__()
        self.block = block
        self.latent = nn.Sequential(conv(width, width, 1), nn.GELU(), conv(width, width, 1))
        self.pan = nn.Sequential(conv(pan, width, 3), nn.GELU(), conv(width, width, 1))
        self.interaction = Interaction(width)

    def forward(self, x: Tensor, pan: Tensor, time: Tensor) -> Tensor:
        x = x if self.block is None else self.block(x, time)
        return x + self.interaction(self.latent(x), self.pan(pan))


class Middle(nn.Module):
    """The block at the coarsest scale, between the encoder and the decoder."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.after = ResidualBlock(width)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        return self.after(x, time)


class InfiniteUNet(nn.Module):
    def __init__(self, config: NanoConfig) -> None:
        super().__init__()
        self.config = config
        width, scales, cells = config.width, range(len(config.multipliers)), config.unshuffle**2
        latent, pan = config.latent * cells, 2 * cells
        self.time = nn.Sequential(nn.Linear(width, width), nn.GELU(), nn.Linear(width, width), nn.SiLU())
        self.optics = nn.Linear(OPTICS, width, bias=False)
        self.stem = conv(3 * latent + pan, width, 1)
        self.encoder = nn.ModuleList(Stage(None, width, pan) for _ in scales)
        self.down = nn.ModuleList(conv(width, width, 3, stride=2) for _ in pairwise(scales))
        self.middle = Middle(width)
        # The finest scale costs the most, so its block's second convolution is 1×1.
        self.decoder = nn.ModuleList(Stage(ResidualBlock(width, 3 if scale else 1), width, pan) for scale in scales)
        self.up = nn.ModuleList(nn.Sequential(nn.Upsample(scale_factor=2), conv(width, width, 1)) for _ in self.down)
        self.out = conv(width, latent, 1, bias=False)
        nn.init.zeros_(self.out.weight)

    def embed_time(self, time: Tensor) -> Tensor:
        # Training shows it few distinct times, so it gets only the slow sinusoids.
        return self.time(sinusoids(time / 100, self.config.width))

    def embed(self, time: Tensor, optics: Tensor | None) -> Tensor:
        """What scales and shifts every residual block: the time's embedding, plus the optics'."""
        return self.embed_time(time) if optics is None else self.embed_time(time) + self.optics(optics)

    def pan_pyramid(self, conditioning: Tensor) -> list[Tensor]:
        """The PAN and its detail at each scale."""
        pans = [F.pixel_unshuffle(conditioning[:, :2], self.config.unshuffle)]
        for _ in self.down:
            pans.append(F.avg_pool2d(pans[-1], 2))
        return pans

    def trunk(self, x: Tensor, pans: list[Tensor], time: Tensor) -> Tensor:
        """Encoder, middle and decoder."""
        scales, skips = len(self.encoder), []
        for scale in range(scales):
            x = self.encoder[scale](self.down[scale - 1](x) if scale else x, pans[scale], time)
            skips.append(x)
        x = self.middle(x, time)
        for scale in reversed(range(scales)):
            x = self.decoder[scale](x + skips[scale], pans[scale], time)
            x = self.up[scale - 1](x) if scale else x
        return x

    def forward(
        self, state: Tensor, latent: Tensor, conditioning: Tensor, time: Tensor, optics: Tensor | None = None
    ) -> Tensor:
        """z_t and z_T [N,C,H,W], the latent conditioning [N,2+C,H,W], t [N] and the optics [N,5] → [N,C,H,W]."""
        inputs = F.pixel_unshuffle(torch.cat([state - latent, latent, conditioning], 1), self.config.unshuffle)
        features = self.trunk(self.stem(inputs), self.pan_pyramid(conditioning), self.embed(time, optics))
        return F.pixel_shuffle(self.out(features), self.config.unshuffle)

    def first_step(self, ms: Tensor, conditioning: Tensor, time: Tensor, optics: Tensor) -> Tensor:
        """`forward` where z_t = z_T and T = [I | 0], from the bands [N,B,H,W] to the bands.

        The latent's other channels are all zero then, so they are left out, which makes training much faster.
        """
        config, bands = self.config, ms.shape[1]
        cell, places = config.unshuffle, config.unshuffle**2
        _, of_latent, of_conditioning = self.stem.weight.tensor_split(
            [config.latent * places, 2 * config.latent * places], 1
        )
        weight = torch.cat([of_latent[:, : bands * places], of_conditioning[:, : (2 + bands) * places]], 1)
        x = F.conv2d(
            torch.cat([ms, conditioning], 1), weight.reshape(config.width, -1, cell, cell), self.stem.bias, cell
        )
        pans = [pan.to(x.dtype, memory_format=torch.channels_last) for pan in self.pan_pyramid(conditioning)]
        x = self.trunk(x.contiguous(memory_format=torch.channels_last), pans, self.embed(time, optics))
        outputs = self.out.weight[: bands * places, :, 0, 0].expand(len(x), -1, -1) @ x.flatten(2)
        return F.pixel_shuffle(outputs.unflatten(2, x.shape[2:]), cell)
