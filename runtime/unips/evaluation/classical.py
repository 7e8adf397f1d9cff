"""The classical methods that a model is scored beside. Each takes images with no gaps."""

import numpy as np

from unips.arrays import Array
from unips.resampling.grids import Grids


def cubic(pan: Array, ms: Array, grids: Grids) -> Array:
    return grids.upsample(ms)


def brovey(pan: Array, ms: Array, grids: Grids) -> Array:
    """The Brovey transform with equal weights. The PAN is first matched to the bands' mean in level and contrast."""
    upsampled, downsampled = grids.upsample(ms), grids.for_pan().downsample(pan)
    intensity = upsampled.mean(0)
    matched = (pan[0] - downsampled.mean()) * (ms.mean(0).std() / (downsampled.std() or 1)) + intensity.mean()
    return upsampled * np.divide(matched, intensity, out=np.ones_like(intensity), where=intensity > 0)


def gram_schmidt(pan: Array, ms: Array, grids: Grids) -> Array:
    """Adaptive Gram-Schmidt (GSA): the PAN takes the place of the mix of bands that best explains it."""
    upsampled, means = grids.upsample(ms), ms.mean((1, 2), np.float64, keepdims=True)
    downsampled = grids.for_pan().downsample(pan)[0].astype(np.float64)
    weights = np.linalg.lstsq(
        (ms - means).reshape(len(ms), -1).T, (downsampled - downsampled.mean()).ravel(), rcond=1e-6
    )[0]
    intensity = np.tensordot(weights, upsampled - means, 1)
    centred = intensity - intensity.mean()
    gains = (upsampled * centred).mean((1, 2), keepdims=True) / (centred.var() or np.inf)
    return (upsampled + gains * (pan - downsampled.mean() - intensity)).astype(np.float32)


def mtf_glp(pan: Array, ms: Array, grids: Grids) -> Array:
    """The MTF-matched generalised Laplacian pyramid, with full-scale regression gains."""
    upsampled, smooth = (
        grids.upsample(ms),
        grids.upsample(grids.downsample(np.broadcast_to(pan, (len(grids.mtf), *pan.shape[1:])))),
    )
    centred = pan - pan.mean(dtype=np.float64)
    with_bands, with_smooth = ((image * centred).mean((1, 2), keepdims=True) for image in (upsampled, smooth))
    return upsampled + (with_bands / np.where(with_smooth, with_smooth, np.inf)).astype(np.float32) * (pan - smooth)


def mtf_glp_back_projected(pan: Array, ms: Array, grids: Grids) -> Array:
    fused = mtf_glp(pan, ms, grids)
    for _ in range(5):
        fused += grids.upsample(ms - grids.downsample(fused))
    return fused


METHODS = {
    "cubic": cubic,
    "Brovey": brovey,
    "Gram-Schmidt": gram_schmidt,
    "MTF-GLP": mtf_glp,
    "MTF-GLP+BP": mtf_glp_back_projected,
}
