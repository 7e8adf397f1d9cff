"""Local injection gains: how much of the PAN's detail each component takes. Trained weights depend on the constants."""

import numpy as np

from unips.arrays import Array
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids

WINDOW = 1.3  # The regression's Gaussian window has this sigma, in MS pixels.
CAUTION = 0.04  # A window with this share of the scene's detail is trusted as much as the scene's own gains.


def local_gains(components: Array, pan: Array, detail_power: float) -> Array:
    """Regress each component's detail on the downsampled PAN's, around each MS pixel: [B,h,w].

    Where the PAN is flat, the gains fall back to the scene's: 1 for the first component and 0 for the others.
    """
    detail = laplacian(np.concatenate([components, pan]))
    moments = blur(detail * detail[-1], WINDOW)
    moments[[0, -1]] += np.float32(CAUTION * detail_power)
    return moments[:-1] / moments[-1]


def wiener_share(detail: Array, noise: float, grids: Grids) -> Array:
    """The share [1,h,w] of the PAN's `detail` [1,H,W] that is ground, under white `noise` of this variance."""
    in_detail = np.float32(noise * (1 - 1 / grids.ratios.prod()))
    power = blur(grids.for_pan().downsample(np.square(detail)), WINDOW)
    return 1 - in_detail / power.clip(in_detail + np.float32(1e-30))
