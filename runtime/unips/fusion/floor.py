"""Keeping a result above zero, without flattening the dark ground beside a bright object as a clip would.

Each pixel has a floor: a small share of the darkest MS around it, lighter or darker as the PAN is there. A value that
comes near its floor is bent towards it, and so keeps both its own order and the PAN's texture.
"""

import numpy as np

from unips.arrays import Array, Mask
from unips.resampling.grids import Grids

FLOOR = 0.125  # of the darkest MS. The PAN scales it by up to 2, and bending begins at twice the floor
HIGHEST_KNEE = 4 * FLOOR


def _darkest_around(image: Array) -> Array:
    edged = np.pad(image, ((0, 0), (1, 1), (1, 1)), "edge")
    rows = np.minimum(np.minimum(edged[:, :-2], edged[:, 1:-1]), edged[:, 2:])
    return np.minimum(np.minimum(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])


def keep_positive(fused: Array, ms: Array, pan: Array, downsampled_pan: Array, grids: Grids, bands: Mask) -> None:
    """Change these `bands` of `fused` in place, wherever the MS is not negative. In both PANs, black is 0."""
    darkest, dark_pan = _darkest_around(ms), None
    at_risk = bands & (fused.min((1, 2)) < HIGHEST_KNEE * darkest.max((1, 2)))
    for band in np.flatnonzero(at_risk):
        level = grids.upsample_linear(darkest[band, None])[0]
        is_low = fused[band] < np.float32(HIGHEST_KNEE) * level
        low = np.divmod(np.flatnonzero(is_low), is_low.shape[1])  # many times as fast as `nonzero` in two dimensions
        if not low[0].size:
            continue
        if dark_pan is None:
            dark_pan = grids.upsample_linear(_darkest_around(downsampled_pan))[0].clip(0)
        here, values, level = pan[0][low].clip(0).astype(np.float64), fused[band][low], level[low]
        floor = FLOOR * level * 2 * here / (here + dark_pan[low] + 1e-300)
        # A hyperbola, which meets the value and its slope at twice the floor.
        softened = floor + floor * floor / (np.maximum(3 * floor - values, floor) + 1e-300)
        fused[band][low] = np.where((values < 2 * floor) & (level >= 0), softened, values)
