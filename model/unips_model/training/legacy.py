"""Reading training state of version 1."""

from torch import Tensor

from unips_model.config import OPTICS


def upgrade_carried(tensors: dict[str, Tensor], version: int) -> dict[str, Tensor]:
    """The carried crops as version 2 stores them. Version 1 said "guide" for "cues", and had no optics or sizes."""
    if version > 1:
        return tensors
    upgraded, ms = dict(tensors), tensors["ms"]
    count, bands = ms.shape[:2]
    upgraded["cues"] = upgraded.pop("guide")
    upgraded["optics"] = ms.new_zeros(count, OPTICS)
    upgraded["sizes"] = ms.new_full((count, bands), bands**-0.5)
    return upgraded
