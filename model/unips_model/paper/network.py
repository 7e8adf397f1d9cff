"""UniPS: the paper's two networks, and the bridge between them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unips_model import bridge
from unips_model.mapping import project
from unips_model.paper.config import PaperConfig
from unips_model.paper.mit import MiT
from unips_model.paper.unet import InfiniteUNet


def encode(image: Tensor, forward: Tensor) -> Tensor:
    """Bands from 0 to 1 → the latent, 2·x·T − 1."""
    return 2 * project(image, forward) - 1


def decode(latent: Tensor, inverse: Tensor) -> Tensor:
    """The latent → bands, ½(z + 1)·T*."""
    return project((latent + 1) / 2, inverse)


class UniPS(nn.Module):
    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.config = config
        self.mit = MiT(config)
        self.unet = InfiniteUNet(config)

    def forward(
        self,
        ms: Tensor,
        pan: Tensor,
        steps: int = 10,
        guidance: float = 0.0,
        degrade: Callable[[Tensor], Tensor] | None = None,
        mosaic: Tensor | None = None,
    ) -> Tensor:
        """Fuse x↑ [N,B,H,W] with the PAN [N,1,H,W]. Both are divided by the peak, and so is the result.

        `degrade` is the method's ↓↑, which guidance needs. MiT reads `mosaic`, or else the images themselves.
        """
        if guidance and degrade is None:
            raise ValueError("guidance needs `degrade`, the sensor's blur and the way back up")
        with torch.no_grad():
            forward, inverse, _ = self.mit(torch.cat([pan, ms], 1) if mosaic is None else mosaic)
        latent, pan = encode(ms, forward), 2 * pan - 1

        def denoise(state: Tensor, time: int) -> Tensor:
            return self.unet(state, latent, pan, latent.new_full((len(latent),), time)).clamp(-1, 1)

        def objective(clean: Tensor) -> Tensor:
            assert degrade is not None
            return bridge.image_norms(latent - encode(degrade(decode(clean, inverse)), forward))

        return decode(bridge.sample(denoise, latent, steps, guidance, objective), inverse)
