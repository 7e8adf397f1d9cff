"""The sizes of `nano`."""

from dataclasses import dataclass

OPTICS = 5  # So many numbers describe the sensor.


@dataclass(frozen=True)
class NanoConfig:
    """The UNet works on cells of `unshuffle`×`unshuffle` pixels, at one scale for each of the `multipliers`, all 1.

    `inputs_version` names what it reads and gives, as `unips.fusion.inputs.network_inputs` defines it.
    """

    name: str = "nano"
    latent: int = 16
    width: int = 32
    multipliers: tuple[int, ...] = (1, 1)
    unshuffle: int = 2
    inputs_version: int = 3
    mit_patch: int = 32
    mit_width: int = 16
    mit_depth: int = 1
    mit_heads: int = 1
    mit_head_width: int = 16
    mit_mlp: int = 32
    expert_width: int = 16

    @property
    def state_channels(self) -> int:
        """The channels of the state, as one step hands it to the next."""
        return self.latent * self.unshuffle**2

    @property
    def multiple(self) -> int:
        """What an image's height and width must divide by."""
        return self.unshuffle << (len(self.multipliers) - 1)
