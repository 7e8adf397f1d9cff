"""Back-projection, which brings a result nearer to the MS once it is downsampled."""

import numpy as np

from unips.arrays import Array, Mask
from unips.fusion.inputs.repair import STRUCTURE
from unips.resampling.filters import blur
from unips.resampling.grids import Grids

CONSISTENT_ROUNDS = 3  # The option `consistent` takes so many rounds.


def back_project(
    fused: Array, target: Array, grids: Grids, observed: Mask, fine_share: float = 1.0, highest: Array | None = None
) -> None:
    """One round, in place. It corrects the coarse error, `fine_share` of the finest, and any excess over `highest`."""
    downsampled = grids.downsample(fused)
    shortfall = target - downsampled
    if not observed.all():
        np.copyto(shortfall, 0, where=~observed)
    if fine_share < 1:
        coarse = blur(shortfall, STRUCTURE)
        shortfall = coarse + np.float32(fine_share) * (shortfall - coarse)
    if highest is not None:
        room = highest - downsampled
        np.minimum(shortfall, room if observed.all() else np.where(observed, room, np.inf), out=shortfall)
    grids.upsample_deconvolved.add_to(fused, shortfall)
