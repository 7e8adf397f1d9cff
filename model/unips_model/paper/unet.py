"""Infinite-UNet: predicts z_0 from the state z_t, the latent MS z_T, the PAN and the time."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.paper.config import PaperConfig
from unips_model.paper.layers import Attention, Interaction, LinearAttention, ResidualBlock, conv


class Branch(nn.Module):
    """Two residual blocks and linear attention."""

    def __init__(self, inputs: int, width: int, time_width: int) -> None:
        super().__init__()
        self.first, self.second = ResidualBlock(inputs, width, time_width), ResidualBlock(width, width, time_width)
        self.attention = LinearAttention(width)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        return self.attention(self.second(self.first(x, time), time))


class Stage(nn.Module):
    """The latent's features and the PAN each pass a branch, and meet in the interaction. `resample` comes next."""

    def __init__(self, inputs: int, width: int, time_width: int, resample: nn.Module) -> None:
        super().__init__()
        self.latent, self.pan = Branch(inputs, width, time_width), Branch(1, width, time_width)
        self.interaction, self.resample = Interaction(width), resample

    def forward(self, x: Tensor, pan: Tensor, time: Tensor) -> Tensor:
        return self.interaction(self.latent(x, time), self.pan(pan, time))


class InfiniteUNet(nn.Module):
    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.config = config
        width, time_width = config.width, 4 * config.width
        widths = [width, *(width * multiplier for multiplier in config.multipliers)]
        scales = list(pairwise(widths))
        self.time = nn.Sequential(nn.Linear(width, time_width), nn.GELU(), nn.Linear(time_width, time_width), nn.SiLU())
        self.stem = conv(2 * config.latent + 1, width, 7)

        self.encoder, self.decoder = nn.ModuleList(), nn.ModuleList()
        for count, (narrow, wide) in enumerate(scales, 1):
            down = conv(narrow, wide, 3) if count == len(scales) else nn.Conv2d(narrow, wide, 4, stride=2, padding=1)
            self.encoder.append(Stage(narrow, narrow, time_width, down))
        self.middle_first, self.middle_second = (ResidualBlock(widths[-1], widths[-1], time_width) for _ in range(2))
        self.middle_attention = Attention(widths[-1])
        for count, (narrow, wide) in enumerate(reversed(scales), 1):
            last = conv(wide, narrow, 3)
            up = last if count == len(scales) else nn.Sequential(nn.Upsample(scale_factor=2), last)
            self.decoder.append(Stage(wide + narrow, wide, time_width, up))

        self.final = ResidualBlock(width + config.latent + 1, width, time_width)
        self.out = conv(width, config.latent, 1)

    def embed_time(self, time: Tensor) -> Tensor:
        """[N] → [N,4D], from which each residual block takes its scale and shift."""
        count = self.config.width // 2
        # The rates are worked out in Python, so that every device gets the same ones.
        angles = time[:, None] * time.new_tensor([10_000 ** (-i / (count - 1)) for i in range(count)])
        return self.time(torch.cat([angles.sin(), angles.cos()], 1))

    def forward(self, state: Tensor, latent: Tensor, pan: Tensor, time: Tensor) -> Tensor:
        """z_t and z_T [N,C,H,W], the PAN from −1 to 1 [N,1,H,W], and t [N] → ẑ_0 before its clamp, [N,C,H,W]."""
        time, skips = self.embed_time(time), []
        pans = [F.avg_pool2d(pan, 1 << scale) for scale in range(len(self.encoder))]
        x = self.stem(torch.cat([state, latent, pan], 1))
        for stage, scaled_pan in zip(self.encoder, pans, strict=True):
            skips.append(stage(x, scaled_pan, time))
            x = stage.get_submodule("resample")(skips[-1])
        x = self.middle_second(self.middle_attention(self.middle_first(x, time)), time)
        for stage, scaled_pan in zip(self.decoder, reversed(pans), strict=True):
            x = stage.get_submodule("resample")(stage(torch.cat([x, skips.pop()], 1), scaled_pan, time))
        return self.out(self.final(torch.cat([x, latent, pan], 1), time))
