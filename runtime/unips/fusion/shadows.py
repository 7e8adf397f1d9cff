"""Keeping the colour of dark ground beside bright ground, so that band ratios such as NDVI hold there.

The error of fusion grows with the contrast nearby. In a deep shadow it can exceed all of the light that the ground adds
to the haze, and the ratios between the bands are then noise. So as far as a pixel's light is within that error, it
takes the colour of the darkest MS around it, which keeps a pond water. It keeps its own brightness, which is only bent
away from the haze.
"""

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.fusion.statistics.haze import Haze
from unips.fusion.statistics.radiometry import mix
from unips.resampling.filters import blur
from unips.resampling.grids import Grids

DETAIL_SIGMA, CONTRAST_SIGMA = 0.7, 1.0  # These Gaussians, in MS pixels, find the detail and average its power.
ERROR_PER_CONTRAST = 1.4
BEND = 0.4  # The PAN tells a pixel's brightness better than its colour, so that has only this share of the variance.
EQUALLY_DARK = 0.3  # MS pixels whose light differs by less than this share of the contrast are weighted alike.
RINGING = 0.3  # A sensor can darken a pixel by this share of the contrast around it.
FAINTEST = 1e-3  # No band of the colour is darker than this share of the scene's mean light.
TINY = 1e-30


def local_power(ms: Array) -> Array:
    """The mean square of each band's finest detail around each pixel: [B,h,w]."""
    detail = ms - blur(ms, DETAIL_SIGMA)
    return blur(np.square(detail, out=detail), CONTRAST_SIGMA)


def lightest_allowed(ms: Array, power: Array, haze: Haze) -> Array:
    """The most [B,h,w] that the result may downsample to, so that dark ground which the MS saw is never filled in."""
    highest = np.maximum(ms - haze.levels[:, None, None], 0)
    highest += ms
    highest += np.float32(RINGING) * np.sqrt(power)
    return highest


def _steady_in_numpy(fused: Array, around: Array, grids: Grids, haze: Haze, units: Array) -> None:
    levels, spans = haze.levels[:, None, None], haze.spans[:, None, None]
    colour, uncertainty = np.split(grids.upsample_linear(around), [len(fused)])
    brightness = np.einsum("bij,b->ij", fused - levels, units)
    weights = uncertainty / (brightness**2 + uncertainty + np.float32(TINY))
    bent = (brightness + np.sqrt(brightness**2 + np.float32(BEND) * uncertainty)) / 2
    wanted = levels + spans * colour * (bent / (colour.sum(0) + np.float32(TINY)))
    fused += (spans > 0) * weights * (wanted - fused)


def steady_shadows(fused: Array, ms: Array, power: Array, grids: Grids, haze: Haze) -> None:
    """Change `fused` [B,H,W] in place. Light is counted in shares of each band's span, and summed over the bands."""
    if np.count_nonzero(haze.spans) < 2:  # One band has no colour.
        return
    units = np.divide(1, haze.spans, out=np.zeros_like(haze.spans), where=haze.spans > 0)
    light = (ms - haze.levels[:, None, None]) * units[:, None, None]
    contrast = mix(power, np.float32(np.count_nonzero(units)) * np.square(units)[:, None])
    np.maximum(light, (np.float32(FAINTEST) * (units > 0))[:, None, None], out=light)
    darkness = 1 / (light.sum(0) + np.float32(EQUALLY_DARK) * np.sqrt(contrast) + np.float32(FAINTEST))
    light *= darkness * darkness * darkness  # With a lower power, the shore's colour would still outweigh a pond's.
    around = np.concatenate([light, np.float32(ERROR_PER_CONTRAST**2) * contrast], dtype=np.float32)
    if not planar.has_kernels():
        _steady_in_numpy(fused, around, grids, haze, units)
        return
    strips = grids.upsample_linear.strips(around)
    values, scratch = planar.checked(fused, len(ms), *strips.shape[1:]), planar.empty(3, fused.shape[2])
    per_band = (planar.checked(each, len(ms)) for each in (haze.levels, units, haze.spans))
    planar.run("steady_shadows", values, strips, *per_band, scratch, BEND, TINY)
    if values is not fused:
        fused[...] = values
