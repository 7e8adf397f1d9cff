"""Every network that has a name. This module loads no PyTorch, so a command's help stays quick."""

from unips_model.nano.config import NanoConfig
from unips_model.paper.config import PaperConfig

Config = NanoConfig | PaperConfig

VARIANTS: dict[str, Config] = {
    "nano": NanoConfig(),
    "T": PaperConfig("T"),
    "S": PaperConfig("S", width=64),
    "B": PaperConfig("B", multipliers=(1, 2, 2, 4)),
    "L": PaperConfig("L", width=64, multipliers=(1, 2, 2, 4)),
}
