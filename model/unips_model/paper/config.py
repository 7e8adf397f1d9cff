"""The sizes of the paper's network."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperConfig:
    """The defaults are those of T.

    `mapping` is "cayley", as in the paper, or "softmax", as in the authors' public code. Their tensors have the same
    shapes.
    """

    name: str = "T"
    mapping: str = "cayley"
    latent: int = 64
    width: int = 32
    multipliers: tuple[int, ...] = (1, 1, 1, 1)
    mit_width: int = 64
    mit_depth: int = 6
    mit_heads: int = 16
    mit_mlp: int = 2048
    expert_width: int = 64

    @property
    def multiple(self) -> int:
        """What an image's height and width must divide by."""
        return 1 << (len(self.multipliers) - 1)
