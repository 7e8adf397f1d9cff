"""The sizes of `nano`, and of the networks that releases 0.1.0 and 0.2.0 stored."""

from dataclasses import dataclass

OPTICS = 5  # numbers that describe the sensor


@dataclass(frozen=True)
class NanoConfig:
    """The defaults are those of the network that releases 0.1.0 and 0.2.0 called T.

    `lean` trims the UNet for CPUs: no norms, attention or final block, 1×1 convolutions outside the
    residual blocks, and added skips. Only a lean UNet can work on `unshuffle`×`unshuffle` cells.

    `pruned` trims a lean UNet further: no residual blocks in the encoder, one in the middle, and a
    1×1 second convolution in the block at the finest scale.

    With `reads_optics`, the UNet is told what was measured of the sensor. `inputs_version` names
    what it reads and gives, as `unips.fusion.inputs.network_inputs` defines it.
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
    def multiple(self) -> int:
        """What an image's height and width must divide by."""
        return self.unshuffle << (len(self.multipliers) - 1)


NANO = NanoConfig(
    "nano",
    latent=16,
    width=32,
    multipliers=(1, 1),
    unshuffle=2,
    lean=True,
    pruned=True,
    reads_optics=True,
    inputs_version=3,
    mit_width=16,
    mit_depth=1,
    mit_heads=1,
    mit_head_width=16,
    mit_mlp=32,
    expert_width=16,
)
