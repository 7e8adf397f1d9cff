"""The cues: all that the UNet is told about the PAN. Trained weights depend on every constant here."""

import numpy as np

from unips.arrays import Array
from unips.fusion.statistics.radiometry import Radiometry
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids

WINDOW = 1.3  # the deviation of the regression's window, in MS pixels
CAUTION = 0.04  # a window with this share of the scene's detail is trusted as much as the scene's own gains


def local_gains(components: Array, pan: Array, detail_power: float) -> Array:
    """The slope of each component's detail on the reduced PAN's, around each MS pixel: [B,h,w].

    Where the PAN is flat they fall back to the scene's: 1 for the first component, 0 for the others.
    """
    detail = laplacian(np.concatenate([components, pan]))
    moments = blur(detail * detail[-1], WINDOW)
    moments[[0, -1]] += np.float32(CAUTION * detail_power)
    return moments[:-1] / moments[-1]


def make_conditioning(radiometry: Radiometry, grids: Grids, pan: Array, downsampled_pan: Array, gains: Array) -> Array:
    """[2+B,H,W]: the standard PAN, the detail in it that the MS lacks, and each component's gain on that detail."""
    pan, downsampled_pan = map(radiometry.normalised_pan, (pan, downsampled_pan))
    return np.concatenate([pan, pan - grids.for_pan().upsample_deconvolved(downsampled_pan), grids.upsample(gains)])
