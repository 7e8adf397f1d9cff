"""Back-projection, which brings a result nearer to the MS once it is downsampled."""

import numpy as np

from unips.arrays import Array, Mask
from unips.fusion.inputs.repair import STRUCTURE
from unips.resampling.filters import blur
from unips.resampling.grids import Grids

CONSISTENT_ROUNDS = 3  # for the option `consistent`


def back_project(fused: Array, target: Array, grids: Grids, observed: Mask, fine_share: float = 1.0) -> None:
    """One round, in place. It corrects all of the coarse error, and `fine_share` of the finest."""
    shortfall = target - grids.downsample(fused)
    if not observed.all():
        np.copyto(shortfall, 0, where=~observed)
    if fine_share < 1:
        coarse = blur(shortfall, STRUCTURE)
        shortfall = coarse + np.float32(fine_share) * (shortfall - coarse)
    grids.upsample_deconvolved.add_to(fused, shortfall)
