"""`nano`: the two networks and the bridge between them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from unips_model import bridge
from unips_model.mapping import project
from unips_model.nano.config import NanoConfig
from unips_model.nano.mit import MiT
from unips_model.nano.unet import InfiniteUNet


def project_conditioning(conditioning: Tensor, mapping: Tensor) -> Tensor:
    """[N,2+B,H,W] → [N,2+C,H,W]: the bands' gains go to the latent space as the bands do."""
    return torch.cat([conditioning[:, :2], project(conditioning[:, 2:], mapping)], 1)


class Nano(nn.Module):
    def __init__(self, config: NanoConfig, make_unet: Callable[[Any], Any] = InfiniteUNet) -> None:
        super().__init__()
        self.config = config
        self.mit = MiT(config)
        self.unet: InfiniteUNet = make_unet(config)

    def forward(
        self,
        ms: Tensor,
        conditioning: Tensor,
        steps: int = 10,
        guidance: float = 0.0,
        degrade: Callable[[Tensor], Tensor] | None = None,
        mosaic: Tensor | None = None,
        optics: Tensor | None = None,
    ) -> Tensor:
        """Run the bridge on the MS [N,B,H,W] and the conditioning [N,2+B,H,W], as `network_inputs` makes them.

        `degrade` is the method's ↓↑, which guidance needs. MiT reads `mosaic`, or else `ms` itself.
        `optics` [N,5] describes the sensor, and is taken as zeros if absent.
        """
        if guidance and degrade is None:
            raise ValueError("guidance needs `degrade`, the sensor's blur and the way back up")
        with torch.no_grad():
            forward, inverse, _ = self.mit(ms if mosaic is None else mosaic)
        latent, conditioning = project(ms, forward), project_conditioning(conditioning, forward)

        def denoise(state: Tensor, time: int) -> Tensor:
            return latent + self.unet(state, latent, conditioning, latent.new_full((len(latent),), time), optics)

        def objective(clean: Tensor) -> Tensor:
            assert degrade is not None
            return bridge.image_norms(latent - project(degrade(project(clean, inverse)), forward))

        return project(bridge.sample(denoise, latent, steps, guidance, objective), inverse)
