"""The sizes of an earlier network, and the switches between its kinds."""

from dataclasses import dataclass
from typing import Any

from unips_model.nano.config import NanoConfig

SWITCHES = "lean", "pruned", "reads_optics"


@dataclass(frozen=True)
class EarlierConfig(NanoConfig):
    """The defaults are those of the network that releases 0.1.0 and 0.2.0 called T.

    `lean` trims the UNet for CPUs: no norms, attention or final block, 1×1 convolutions outside the
    residual blocks, and added skips. Only a lean UNet can work on `unshuffle`×`unshuffle` cells.

    `pruned` trims a lean UNet further: no residual blocks in the encoder, one in the middle, and a
    1×1 second convolution in the block at the finest scale.

    With `reads_optics`, the UNet is told what was measured of the sensor.
    """

    name: str = "T"
    latent: int = 64
    width: int = 32
    multipliers: tuple[int, ...] = (1, 1, 1, 1)
    unshuffle: int = 1
    lean: bool = False
    pruned: bool = False
    reads_optics: bool = False
    inputs_version: int = 1
    mit_patch: int = 32
    mit_width: int = 64
    mit_depth: int = 6
    mit_heads: int = 16
    mit_head_width: int = 64
    mit_mlp: int = 2048
    expert_width: int = 64

    @property
    def injects(self) -> bool:
        """Whether the UNet's last layer injects the PAN's detail, which from version 2 on the runtime does."""
        return self.lean and self.inputs_version == 1

    @property
    def state_channels(self) -> int:
        """A UNet that is not lean carries its state in its last features."""
        return super().state_channels if self.lean else self.width


def upgrade_config(sizes: dict[str, Any]) -> NanoConfig:
    """From the sizes in a checkpoint of versions 1 to 3. Those of 0.2.0's `nano` describe the current network."""
    config = EarlierConfig(**sizes)
    if not all(getattr(config, switch) for switch in SWITCHES) or config.injects or set(config.multipliers) != {1}:
        return config
    return NanoConfig(**{name: value for name, value in vars(config).items() if name not in SWITCHES})


def is_lean(config: NanoConfig) -> bool:
    """Whether the UNet has no norms or attention."""
    return not isinstance(config, EarlierConfig) or config.lean
