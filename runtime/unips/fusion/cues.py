"""The cues: all that the UNet is told about the PAN. Trained weights depend on every constant here."""

from functools import lru_cache

import numpy as np

from unips.arrays import Array
from unips.fusion.radiometry import Radiometry
from unips.imagery.resample import Banded, Grids, apply, gaussian_matrix

WINDOW = 1.3  # the deviation of the regression's window, in MS pixels
CAUTION = 0.04  # a window with this share of the scene's detail is trusted as much as the scene's own gains


@lru_cache(maxsize=16)
def _window(size: int) -> Banded:
    return Banded(gaussian_matrix(np.arange(size, dtype=np.float64), size, WINDOW))


def laplacian(image: Array) -> Array:
    """Each pixel of [B,h,w] less the mean of its four neighbours."""
    edged = np.pad(image, ((0, 0), (1, 1), (1, 1)), "edge")
    around = edged[:, :-2, 1:-1] + edged[:, 2:, 1:-1] + edged[:, 1:-1, :-2] + edged[:, 1:-1, 2:]
    return image - np.float32(0.25) * around


def local_gains(components: Array, pan: Array, detail_power: float) -> Array:
    """The slope of each component's detail on the reduced PAN's, around each MS pixel: [B,h,w].

    Where the PAN is flat they fall back to the scene's: 1 for the first component, 0 for the others.
    """
    detail = laplacian(np.concatenate([components, pan]))
    moments = apply(_window(pan.shape[1]), detail * detail[-1], _window(pan.shape[2]))
    moments[[0, -1]] += np.float32(CAUTION * detail_power)
    return moments[:-1] / moments[-1]


def make_cues(radiometry: Radiometry, grids: Grids, ms: Array, pan: Array, reduced_pan: Array) -> Array:
    """[2+B,H,W]: the standard PAN, the detail in it that the MS lacks, and each component's gain on that detail."""
    pan, reduced_pan = map(radiometry.standard_pan, (pan, reduced_pan))
    gains = local_gains(radiometry.components(ms), reduced_pan, radiometry.detail_power)
    return np.concatenate([pan, pan - grids.for_pan().restore(reduced_pan), grids.enlarge(gains)])
