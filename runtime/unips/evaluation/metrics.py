"""The standard quality indices of pansharpening. Images are [B,H,W], and a pixel that is NaN in either is left out."""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Image = NDArray[Any]
BLOCK = 32


def _mean(values: Image) -> float:
    """The mean of the finite values, or NaN if there are none."""
    values = values[np.isfinite(values)]
    return float(values.mean()) if values.size else float("nan")


def _pixels(result: Image, reference: Image) -> tuple[Image, Image]:
    """The spectra [B,N] of the pixels that are valid in both images."""
    valid = ~np.isnan(result + reference).any(0)
    return result[:, valid].astype(np.float64), reference[:, valid].astype(np.float64)


def psnr(result: Image, reference: Image) -> float:
    """In dB. The peak is the reference's largest value."""
    x, y = _pixels(result, reference)
    return float(10 * np.log10(y.max() ** 2 / np.square(x - y).mean()))


def sam(result: Image, reference: Image) -> float:
    """The mean angle between spectra, in degrees. Zero spectra are left out."""
    x, y = _pixels(result, reference)
    norms = np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0)
    return _mean(np.degrees(np.arccos(((x * y).sum(0)[norms > 0] / norms[norms > 0]).clip(-1, 1))))


def ergas(result: Image, reference: Image, ratio: float) -> float:
    """Wald's relative dimensionless global error. Lower is better."""
    x, y = _pixels(result, reference)
    return 100 / ratio * _mean(np.square(x - y).mean(1) / np.square(y.mean(1))) ** 0.5


def ndvi_error(result: Image, reference: Image) -> float:
    """The RMS error of NDVI. Each image is red and then near infrared, counted from no light at all."""

    def ndvi(bands: Image) -> Image:
        red, infrared = bands.clip(0)
        return (infrared - red) / (infrared + red)

    x, y = _pixels(result, reference)
    return _mean(np.square(ndvi(x) - ndvi(y))) ** 0.5


def ssim(result: Image, reference: Image) -> float:
    """The mean over bands, with an 11×11 Gaussian window of σ = 1.5 and PSNR's peak."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    if min(reference.shape[1:]) < len(taps):
        return float("nan")

    def local(image: Image) -> Image:
        for axis in (0, 1):
            image = np.lib.stride_tricks.sliding_window_view(image, len(taps), axis) @ (taps / taps.sum())
        return image

    c1, c2 = (np.array([0.01, 0.03]) * np.nanmax(reference)) ** 2
    scores = []
    for x, y in zip(result.astype(np.float64), reference.astype(np.float64), strict=True):
        mx, my = local(x), local(y)
        structure = (2 * (local(x * y) - mx * my) + c2) / (local(x * x + y * y) - mx * mx - my * my + c2)
        scores.append(_mean(structure * (2 * mx * my + c1) / (mx * mx + my * my + c1)))
    return _mean(np.array(scores))


def _blocks(image: Image) -> Image:
    """[B,H,W] → [blocks,B,pixels]. What is left over at the edges is dropped."""
    bands, height, width = image.shape
    tall, wide = min(BLOCK, height), min(BLOCK, width)
    cut = image[:, : height // tall * tall, : width // wide * wide].reshape(bands, -1, tall, width // wide, wide)
    return cut.transpose(1, 3, 0, 2, 4).reshape(-1, bands, tall * wide).astype(np.float64)


def _similarity(product: Image, squares: Image) -> Image:
    """2ab / (a² + b²), which is 1 where both are 0."""
    return np.divide(2 * product, squares, out=np.ones_like(squares), where=squares != 0)


def q_index(a: Image, b: Image) -> float:
    """Wang and Bovik's Q of two bands [H,W], averaged over blocks."""
    x, y = _blocks(a[None])[:, 0], _blocks(b[None])[:, 0]
    mx, my = x.mean(1), y.mean(1)
    covariance = ((x - mx[:, None]) * (y - my[:, None])).mean(1)
    return _mean(_similarity(covariance, x.var(1) + y.var(1)) * _similarity(mx * my, mx * mx + my * my))


@cache
def _signs(size: int) -> Image:
    """The Cayley-Dickson table: units i and j multiply to this sign times unit i ^ j."""
    if size == 1:
        return np.ones((1, 1))
    half, conjugate = _signs(size // 2), np.where(np.arange(size // 2), -1, 1)
    return np.block([[half, half.T], [half * conjugate, -half.T * conjugate]])


def q2n(result: Image, reference: Image) -> float:
    """Q with each pixel as one hypercomplex number, padded with zeros to a power of two."""
    size = 1 << (len(reference) - 1).bit_length()
    y, x = (np.pad(_blocks(image), ((0, 0), (0, size - len(image)), (0, 0))) for image in (result, reference))
    mean, sigma = x.mean(2, keepdims=True), x.std(2, ddof=1, keepdims=True)
    x, y = ((z - mean) / np.where(sigma > 0, sigma, 1) + 1 for z in (x, y))
    mx, my = (np.linalg.norm(z.mean(2), axis=1) for z in (x, y))
    x, y = (z - z.mean(2, keepdims=True) for z in (x, y))
    units = np.arange(size)
    terms = x @ y.swapaxes(1, 2) * _signs(size) * np.where(units, -1, 1)  # x times the conjugate of y
    covariance = np.linalg.norm(terms[:, units, units[:, None] ^ units].sum(2), axis=1)
    return _mean(_similarity(covariance, (x * x + y * y).sum((1, 2))) * _similarity(mx * my, mx * mx + my * my))


def d_lambda(result: Image, upsampled: Image) -> float:
    """Spectral distortion: the mean change in Q between pairs of bands. At most 32 bands are compared."""
    pairs = list(combinations(range(0, len(result), -(-len(result) // 32)), 2))
    changes = [abs(q_index(result[i], result[j]) - q_index(upsampled[i], upsampled[j])) for i, j in pairs]
    return _mean(np.array(changes or [0.0]))


def d_s(result: Image, upsampled: Image, pan: Image, smooth_pan: Image) -> float:
    """Spatial distortion: the mean change in Q between each band and the PAN [H,W], from the MS's resolution."""
    bands = zip(result, upsampled, strict=True)
    return _mean(np.array([abs(q_index(sharp, pan) - q_index(smooth, smooth_pan)) for sharp, smooth in bands]))


def d_rho(result: Image, pan: Image, side: int) -> float:
    """1 minus each band's correlation with the PAN [H,W], in every window of `side` pixels where both vary.

    A blurred result does not follow the PAN within a window, so interpolation cannot win.
    """
    if min(pan.shape) < side:
        return float("nan")

    def local(image: Image) -> Image:
        for axis in (0, 1):
            image = np.lib.stride_tricks.sliding_window_view(image, side, axis) @ np.full(side, 1 / side)
        return image

    def centred(image: Image) -> tuple[Image, Image, Image]:
        """The image minus its mean, and its local mean and variance. A variance within rounding error is NaN."""
        x = image.astype(np.float64) - _mean(image)
        mean, power = local(x), local(x * x)
        return x, mean, np.where(power - mean * mean > 1e-12 * power, power - mean * mean, np.nan)

    y, mean_y, variance_y = centred(pan)
    scores = []
    for x, mean_x, variance_x in map(centred, result):
        scores.append(_mean((local(x * y) - mean_x * mean_y) / np.sqrt(variance_x * variance_y)))
    return 1 - _mean(np.array(scores))
