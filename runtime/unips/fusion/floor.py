"""Keeping a result above black, without flattening the dark ground beside a bright object as clipping would.

Each pixel has a floor: a small share of the darkest MS around it, higher or lower as the PAN is there. A value that
comes near its floor is compressed towards it, and so keeps both its rank and the PAN's texture.
"""

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.resampling.grids import Grids

# The floor is this share of the darkest MS, times up to 2 by the PAN. Compression begins at twice the floor.
FLOOR = 0.125
HIGHEST_KNEE = 4 * FLOOR


def _darkest_around(image: Array) -> Array:
    """The minimum over each 3×3 neighbourhood of [B,h,w]."""
    if planar.has_kernels():
        result = planar.empty(*image.shape)
        planar.run("darkest_around", result, planar.checked(image, *image.shape), *image.shape)
        return result
    edged = np.pad(image, ((0, 0), (1, 1), (1, 1)), "edge")
    rows = np.minimum(np.minimum(edged[:, :-2], edged[:, 1:-1]), edged[:, 2:])
    return np.minimum(np.minimum(rows[..., :-2], rows[..., 1:-1]), rows[..., 2:])


def _compress_in_numpy(band: Array, darkest: Array, pan: Array, dark_pan: Array, grids: Grids, black: float) -> None:
    """Compress one band [H,W] in place. `darkest` [1,h,w] is counted from `black`."""
    level = grids.upsample_linear(darkest)[0]
    is_low = band < np.float32(HIGHEST_KNEE) * level + black
    low = np.divmod(np.flatnonzero(is_low), is_low.shape[1])  # This is much faster than `nonzero` on two axes.
    here, values, level = pan[0][low].clip(0).astype(np.float64), band[low], level[low]
    floor = FLOOR * level * 2 * here / (here + dark_pan[0][low] + 1e-300)
    # A hyperbola, which meets the value with the same gradient at twice the floor.
    compressed = floor + floor * floor / (np.maximum(3 * floor - (values - black), floor) + 1e-300)
    band[low] = np.where((values - black < 2 * floor) & (level >= 0), compressed + black, values)


def _compress_in_kernel(band: Array, darkest: Array, pan: Array, dark_pan: Array, grids: Grids, black: float) -> None:
    levels = grids.upsample_linear.strips(darkest)
    values, *pans = (planar.checked(image, *levels.shape) for image in (band[None], pan, dark_pan))
    planar.run("raise_to_floor", values, levels, *pans, float(black), FLOOR)
    if not np.may_share_memory(values, band):
        band[...] = values[0]


def keep_above_black(
    fused: Array, ms: Array, pan: Array, downsampled_pan: Array, grids: Grids, black_levels: Array
) -> None:
    """Keep each band of `fused` above its black level, in place, wherever the MS is not below that level.

    A level of NaN leaves its band alone. Where a calibrated MS is below its level, as over dark water, the band is kept
    above 0 instead. In both PANs, black is 0.
    """
    darkest, dark_pan = _darkest_around(ms), None
    compress = _compress_in_kernel if planar.has_kernels() else _compress_in_numpy
    limits = [(band, black) for band, black in enumerate(black_levels) if not np.isnan(black)]
    limits += [(band, np.float32(0)) for band, black in limits if 0 < black > darkest[band].min()]
    for band, black in limits:
        if fused[band].min() - black >= HIGHEST_KNEE * (darkest[band].max() - black):
            continue
        if dark_pan is None:
            dark_pan = grids.upsample_linear(_darkest_around(downsampled_pan)).clip(0)
        compress(fused[band], darkest[band, None] - black, pan, dark_pan, grids, black)
