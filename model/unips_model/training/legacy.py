"""Reading training state of versions 1 to 3."""

import torch
from torch import Tensor

from unips_model.nano.config import OPTICS


def upgrade_carried(tensors: dict[str, Tensor], version: int) -> dict[str, Tensor]:
    """The carried crops as the current version stores them."""
    upgraded, ms = dict(tensors), tensors["ms"]
    count, bands = ms.shape[:2]
    if version < 2:
        upgraded["cues"] = upgraded.pop("guide")
        upgraded["optics"] = ms.new_zeros(count, OPTICS)
        upgraded["sizes"] = ms.new_full((count, bands), bands**-0.5)
    if version < 3:  # All models of that time learnt version 1 of the inputs.
        upgraded["conditioning"] = upgraded.pop("cues")
        pan = upgraded["conditioning"][:, :1]
        upgraded |= {"start": ms, "scale": torch.ones_like(pan), "pan": pan}
    if version < 4:
        upgraded["to_bands"] = torch.eye(bands).to(ms).repeat(count, 1, 1)
    return upgraded
