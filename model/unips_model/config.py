"""The sizes of every variant."""

from dataclasses import dataclass

EXPERTS = 16  # one for each band, so also the most bands that one mapping takes
OPTICS = 5  # numbers that describe the sensor


@dataclass(frozen=True)
class Config:
    """The defaults are the paper's T.

    `lean` trims the UNet for CPUs: no norms, attention or final block, 1×1 convolutions outside the
    residual blocks, added skips, and an output that corrects the cues' detail and gains. Only a
    lean UNet can work on `unshuffle`×`unshuffle` cells.

    With `reads_optics`, the UNet is told what was measured of the sensor.
    """

    name: str = "T"
    latent: int = 64
    width: int = 32
    multipliers: tuple[int, ...] = (1, 1, 1, 1)
    unshuffle: int = 1
    lean: bool = False
    reads_optics: bool = False
    mit_patch: int = 32
    mit_width: int = 64
    mit_depth: int = 6
    mit_heads: int = 16
    mit_head_width: int = 64
    mit_mlp: int = 2048
    expert_width: int = 64

    @property
    def multiple(self) -> int:
        """What an image's height and width must divide by."""
        return self.unshuffle << (len(self.multipliers) - 1)


VARIANTS = {
    config.name: config
    for config in (
        Config(
            "nano",
            latent=16,
            width=32,
            multipliers=(1, 1),
            unshuffle=2,
            lean=True,
            reads_optics=True,
            mit_width=16,
            mit_depth=1,
            mit_heads=1,
            mit_head_width=16,
            mit_mlp=32,
            expert_width=16,
        ),
        Config("T"),
        Config("S", width=64),
        Config("B", multipliers=(1, 2, 2, 4)),
        Config("L", width=64, multipliers=(1, 2, 2, 4)),
    )
}
