"""The earlier Infinite-UNets, which predict z_0 − z_T from the state, the latent MS, the PAN and the time."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.legacy.config import EarlierConfig
from unips_model.legacy.layers import LinearAttention, ResidualBlock, SelfAttention
from unips_model.nano.config import OPTICS
from unips_model.nano.layers import Interaction, conv, sinusoids

LARGEST_GAIN = 2.0  # With this bound, a lean output grows no faster than its input.


class Stage(nn.Module):
    """Latent features and the PAN, each refined on its own, meet in the interaction block."""

    def __init__(self, block: ResidualBlock | None, width: int, pan: int, lean: bool) -> None:
        super().__init__()
        kernel = 1 if lean else 3
        self.block = block
        self.attention: nn.Module = nn.Identity() if lean else LinearAttention(width)
        self.latent = nn.Sequential(conv(width, width, kernel), nn.GELU(), conv(width, width, kernel))
        before = [] if lean else [ResidualBlock(pan, width), LinearAttention(width)]
        self.pan = nn.Sequential(*before, conv(pan if lean else width, width, 3), nn.GELU(), conv(width, width, kernel))
        self.interaction = Interaction(width)

    def forward(self, x: Tensor, pan: Tensor, time: Tensor) -> Tensor:
        x = self.attention(x if self.block is None else self.block(x, time))
        return x + self.interaction(self.latent(x), self.pan(pan))


class Middle(nn.Module):
    """The blocks at the coarsest scale, between the encoder and the decoder."""

    def __init__(self, inputs: int, width: int, time_width: int, lean: bool, pruned: bool) -> None:
        super().__init__()
        self.before = None if pruned else ResidualBlock(inputs, width, time_width, lean)
        self.attention = nn.Identity() if lean else SelfAttention(width)
        self.after = ResidualBlock(width, width, time_width, lean)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        return self.after(self.attention(x if self.before is None else self.before(x, time)), time)


class EarlierUNet(nn.Module):
    def __init__(self, config: EarlierConfig) -> None:
        super().__init__()
        self.config = config
        lean, width, cells = config.lean, config.width, config.unshuffle**2
        latent, pan = config.latent * cells, (2 if lean else 1) * cells
        time_width = width if lean else 8 * width
        widths = [width * multiplier for multiplier in config.multipliers]
        # The paper's encoder widens one scale later than its decoder.
        narrow = widths if lean else [width, *widths[:-1]]

        self.time = nn.Sequential(nn.Linear(width, time_width), nn.GELU(), nn.Linear(time_width, time_width), nn.SiLU())
        self.optics = nn.Linear(OPTICS, time_width, bias=False) if config.reads_optics else None
        self.stem = conv((3 if lean else 2) * latent + pan, width, 1 if lean else 7)
        self.encoder = nn.ModuleList(
            Stage(None if config.pruned else ResidualBlock(n, n, time_width, lean), n, pan, lean) for n in narrow
        )
        self.down = nn.ModuleList(conv(fine, coarse, 3, stride=2) for fine, coarse in pairwise(narrow))
        self.middle = Middle(narrow[-1], widths[-1], time_width, lean, config.pruned)
        self.decoder = nn.ModuleList()
        for scale, (own, skip) in enumerate(zip(widths, narrow, strict=True)):
            second = 1 if config.pruned and scale == 0 else 3
            block = ResidualBlock(own if lean else own + skip, own, time_width, lean, second)
            self.decoder.append(Stage(block, own, pan, lean))
        self.up = nn.ModuleList(
            nn.Sequential(nn.Upsample(scale_factor=2), conv(coarse, fine, 1 if lean else 3))
            for fine, coarse in pairwise(widths)
        )
        self.final = None if lean else ResidualBlock(width + latent + pan, width, time_width)
        self.out = conv(width, 2 * latent + cells if config.injects else latent, 1, bias=False)
        nn.init.zeros_(self.out.weight)

    def embed_time(self, time: Tensor) -> Tensor:
        # A lean net sees few distinct times in training, so it gets only the slow sinusoids.
        return self.time(sinusoids(time / 100 if self.config.lean else time, self.config.width))

    def pan_pyramid(self, conditioning: Tensor) -> list[Tensor]:
        """The PAN at each scale. A UNet that is not lean reads only the conditioning's first channel."""
        pans = [
            F.pixel_unshuffle(conditioning[:, :2], self.config.unshuffle) if self.config.lean else conditioning[:, :1]
        ]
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
            x = x + skips[scale] if self.config.lean else torch.cat([x, skips[scale]], 1)
            x = self.decoder[scale](x, pans[scale], time)
            x = self.up[scale - 1](x) if scale else x
        return x

    def embed(self, time: Tensor, optics: Tensor | None) -> Tensor:
        """What scales and shifts every residual block: the time's embedding, plus the optics' if they are read."""
        embedding = self.embed_time(time)
        return embedding if self.optics is None or optics is None else embedding + self.optics(optics)

    def forward(
        self, state: Tensor, latent: Tensor, conditioning: Tensor, time: Tensor, optics: Tensor | None = None
    ) -> Tensor:
        """z_t and z_T [N,C,H,W], the latent conditioning [N,2+C,H,W], t [N] and the optics [N,5] → [N,C,H,W]."""
        pans, time = self.pan_pyramid(conditioning), self.embed(time, optics)
        if self.final is not None:
            x = self.trunk(self.stem(torch.cat([state, latent, pans[0]], 1)), pans, time)
            return self.out(self.final(torch.cat([x, latent, pans[0]], 1), time))

        cell = self.config.unshuffle
        inputs = F.pixel_unshuffle(torch.cat([state - latent, latent, conditioning], 1), cell)
        outputs = F.pixel_shuffle(self.out(self.trunk(self.stem(inputs), pans, time)), cell)
        if not self.config.injects:
            return outputs
        detail, gains = conditioning[:, 1:2], conditioning[:, 2:]
        offset, extra_gains, extra_detail = outputs.split(self.config.latent, 1)
        return offset + LARGEST_GAIN * extra_gains.tanh() * detail + gains * (detail + extra_detail)
