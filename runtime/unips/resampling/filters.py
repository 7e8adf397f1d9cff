"""Interpolation and blur kernels, as matrices that act along one axis."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from unips.arrays import Array, Points
from unips.cpu_kernels import planar
from unips.resampling.banded import Banded, Separable

LOBES = 4
SHIFT_LOBES = 12  # A PAN has detail up to its Nyquist frequency, which fewer lobes would blur in a half-pixel shift.


def kernel_matrix(positions: Points, size: int, radius: float, kernel: Callable[[Points], Points]) -> Array:
    """A row for each position, with the kernel's weights for the samples within `radius`, summing to 1."""
    positions = positions.clip(-0.5, size - 0.5)[:, None]
    reach = math.ceil(radius)
    places = np.floor(positions).astype(np.intp) + np.arange(1 - reach, reach + 1)
    weights = kernel(np.abs(places - positions)) * ((places >= 0) & (places < size))
    matrix = np.zeros((len(positions), size + 2 * reach), np.float32)
    np.put_along_axis(matrix, places + reach, weights / weights.sum(1, keepdims=True), 1)
    return np.ascontiguousarray(matrix[:, reach:-reach])


def _keys(d: Points) -> Points:
    """Keys' cubic convolution kernel, with a = −0.5, at distances `d`."""
    return np.where(d < 1, (1.5 * d - 2.5) * d * d + 1, np.where(d < 2, ((2.5 - 0.5 * d) * d - 4) * d + 2, 0))


def cubic_matrix(positions: Points, size: int, width: float = 1.0) -> Array:
    """Keys' cubic at `positions` among `size` samples. A `width` above 1 antialiases."""
    return kernel_matrix(positions, size, 2 * width, lambda d: _keys(d / width))


def lanczos(distances: Points, lobes: int = LOBES) -> Points:
    """The Lanczos kernel. It serves for sub-pixel shifts, which a cubic would visibly blur."""
    return np.where(np.abs(distances) < lobes, np.sinc(distances) * np.sinc(distances / lobes), 0)


@lru_cache(maxsize=16)
def shift_matrix(first: float, count: int, size: int) -> Banded:
    """Take `count` samples from among `size`, a pixel apart, starting at the position `first`."""
    positions = (first + np.arange(count)).clip(0, size - 1)
    return Banded(kernel_matrix(positions, size, SHIFT_LOBES, partial(lanczos, lobes=SHIFT_LOBES)))


def gaussian_matrix(positions: Points, size: int, sigma: float) -> Array:
    """A Gaussian at `positions` among `size` samples."""
    # The exponent is capped to avoid denormal numbers, which are slow to multiply.
    return kernel_matrix(positions, size, 5 * sigma, lambda d: np.exp(-np.minimum(0.5 * (d / sigma) ** 2, 30)))


@lru_cache(maxsize=64)
def _blur_matrix(size: int, sigma: float) -> Banded:
    return Banded(gaussian_matrix(np.arange(size, dtype=np.float64), size, sigma))


def blurring(image: Array, sigma: float) -> Separable:
    """The Gaussian of `sigma` pixels for an image [B,h,w] of this size."""
    return Separable(_blur_matrix(image.shape[1], sigma), _blur_matrix(image.shape[2], sigma))


def blur(image: Array, sigma: float) -> Array:
    """Blur [B,h,w] with a Gaussian of `sigma` pixels, which may be 0."""
    return blurring(image, sigma)(image) if sigma else image


def laplacian(image: Array) -> Array:
    """Each pixel of [B,h,w] minus the mean of its four neighbours."""
    if planar.has_kernels() and image.dtype == np.float32 and image.size:
        result = np.empty(image.shape, np.float32)
        planar.run("laplacian", result, np.ascontiguousarray(image), *image.shape)
        return result
    edged = np.pad(image, ((0, 0), (1, 1), (1, 1)), "edge")
    around = edged[:, :-2, 1:-1] + edged[:, 2:, 1:-1] + edged[:, 1:-1, :-2] + edged[:, 1:-1, 2:]
    return image - np.float32(0.25) * around
