"""Searching a window for a large offset. Lengths are in MS pixels.

Plain correlation has a peak at every row of trees in an orchard. A periodic pattern occupies only a few frequencies,
though, so phase correlation, which weights all frequencies equally, is decided by the rest of the image.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Points
from unips.fusion.registration.matching import DETAIL, FEWEST_PIXELS, Patch, detail_basis
from unips.imagery.nodata.gap_filling import erode
from unips.resampling.filters import blur
from unips.resampling.mtf import DEFAULT_MTF, mtf_sigma

REACH = 17  # The search goes one further each way than the documented 16, so that a peak there is whole.
OFFSETS = np.arange(-2 * REACH, 2 * REACH + 1) / 2
COMPONENTS = 3  # Any of so many principal components of the bands' detail may resemble the PAN.
SOFTENING = 0.5  # A blur of this sigma gives less weight to aliased frequencies.
CLEAR_PEAK = 22  # A clear peak has so many times the map's mean power. Unrelated images reach about 10.
AS_GOOD = 0.75  # Peaks above this share of the highest count as equal, and the shortest offset among them wins.
PLAIN_CORRELATION = 0.5  # When phase correlation has no clear peak, a plain correlation must reach this.

Spectrum = NDArray[np.complexfloating]


@lru_cache(maxsize=32)
def _waves(size: int, is_half: bool) -> Spectrum:
    """[OFFSETS,frequencies]. In half of a spectrum, most frequencies stand for their negatives too."""
    waves = np.exp(2j * np.pi * np.outer(OFFSETS, np.fft.rfftfreq(size) if is_half else np.fft.fftfreq(size)))
    waves[:, 1:-1] *= 1 + is_half
    return waves.astype(np.complex64)


@lru_cache(maxsize=32)
def _softening(height: int, width: int) -> Array:
    frequency_squared = np.add.outer(np.fft.fftfreq(height) ** 2, np.fft.rfftfreq(width) ** 2)
    return np.exp(-2 * (np.pi * SOFTENING) ** 2 * frequency_squared).astype(np.float32)


def _correlation(cross: Spectrum) -> Array:
    """The inverse Fourier transform of half spectra [...,m,n/2+1], evaluated only at OFFSETS."""
    height, half = cross.shape[-2:]
    product = _waves(height, False) @ cross.astype(np.complex64, copy=False) @ _waves(2 * half - 2, True).T
    return np.asarray(product.real, np.float32)


def _shortest_good_offset(scores: Array) -> Points:
    """The top of the nearest peak that is about as high as any."""
    around = np.zeros(np.add(scores.shape, 2), scores.dtype)
    around[1:-1, 1:-1] = scores
    around = np.maximum(np.maximum(around[:-2], around[1:-1]), around[2:])
    around = np.maximum(np.maximum(around[:, :-2], around[:, 1:-1]), around[:, 2:])
    peaks = OFFSETS[np.argwhere((scores >= AS_GOOD * scores.max()) & (scores >= 0.98 * around))]
    return peaks[np.hypot(*peaks.T).argmin()]


def find_offset(patch: Patch) -> tuple[Points, bool]:
    """The offset to half a pixel, and whether its peak is clear. If it is not, the shortest offset that fits."""
    inside = erode(patch.valid, 2)
    if inside.sum() < FEWEST_PIXELS:
        return np.zeros(2), False
    taper = blur(inside[None].astype(np.float32), 1.5)[0] ** 2 * patch.valid
    bands = patch.ms_detail() * taper
    pan = patch.downsampled_pan(np.zeros(2), mtf_sigma(1, DEFAULT_MTF), DETAIL)[0] * taper
    components = detail_basis(bands.reshape(len(bands), -1)).T[:COMPONENTS].reshape(-1, *pan.shape)
    if not len(components) or not pan.any():
        return np.zeros(2), False

    size = [-(-(side + REACH) // 16) * 16 for side in pan.shape]  # padded, so that no offset wraps around
    images = np.concatenate([components, pan[None] / np.linalg.norm(pan.astype(np.float64))], dtype=np.float32)
    spectra, weights = np.fft.rfft2(images, size), _softening(*size)
    cross = spectra[:-1] * spectra[-1].conj()
    strength = np.abs(cross)
    phases = cross * (weights / (strength + 0.3 * np.median(strength[:, ::4, ::4]) + 1e-30))
    power = np.square(_correlation(phases)).sum(0)
    if power.max() > CLEAR_PEAK * power.mean():
        return _shortest_good_offset(np.sqrt(power)), True

    # Half a period away, a periodic pattern fits equally well when negated, so only positive correlation counts.
    sign = np.sign((components[0] * bands).sum())
    plain = sign * _correlation(cross[0]) / np.prod(size)
    return _shortest_good_offset(plain) if plain.max() > PLAIN_CORRELATION else np.zeros(2), False
