"""Searching a window for a large offset. Lengths are in MS pixels.

Plain correlation has a peak at every row of trees in an orchard. A periodic pattern occupies only a few frequencies,
though, so phase correlation, which weights all frequencies equally, is decided by the rest of the image.
"""

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Points
from unips.fusion.registration.matching import FEWEST_PIXELS, Patch, detail_basis, detail_of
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


def _correlation(cross: Spectrum) -> Array:
    """The inverse Fourier transform of [...,m,n], evaluated only at OFFSETS."""
    down, across = (np.exp(2j * np.pi * np.outer(OFFSETS, np.fft.fftfreq(size))) for size in cross.shape[-2:])
    return (down.astype(np.complex64) @ cross.astype(np.complex64) @ across.T.astype(np.complex64)).real


def _shortest_good_offset(scores: Array) -> Points:
    """The top of the nearest peak that is about as high as any."""
    padded = np.pad(scores, 1)
    around = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).max((2, 3))
    peaks = OFFSETS[np.argwhere((scores >= AS_GOOD * scores.max()) & (scores >= 0.98 * around))]
    return peaks[np.hypot(*peaks.T).argmin()]


def find_offset(patch: Patch) -> tuple[Points, bool]:
    """The offset to half a pixel, and whether its peak is clear. If it is not, the shortest offset that fits."""
    inside = erode(patch.valid, 2)
    if inside.sum() < FEWEST_PIXELS:
        return np.zeros(2), False
    taper = blur(inside[None].astype(np.float32), 1.5)[0] ** 2 * patch.valid
    bands = detail_of(patch.ms) * taper
    pan = detail_of(patch.downsampled_pan(np.zeros(2), mtf_sigma(1, DEFAULT_MTF)))[0] * taper
    components = detail_basis(bands.reshape(len(bands), -1)).T[:COMPONENTS].reshape(-1, *pan.shape)
    if not len(components) or not pan.any():
        return np.zeros(2), False

    size = [-(-(side + REACH) // 16) * 16 for side in pan.shape]  # padded, so that no offset wraps around
    cross = np.fft.fft2(components, size) * np.fft.fft2(pan / np.linalg.norm(pan.astype(np.float64)), size).conj()
    frequency_squared = np.add.outer(*(np.fft.fftfreq(side) ** 2 for side in size))
    weights = np.exp(-2 * (np.pi * SOFTENING) ** 2 * frequency_squared)
    strength = np.abs(cross)
    phases = cross * (weights / (strength + 0.3 * np.median(strength[:, ::4, ::4]) + 1e-30))
    power = np.square(_correlation(phases)).sum(0)
    if power.max() > CLEAR_PEAK * power.mean():
        return _shortest_good_offset(np.sqrt(power)), True

    # Half a period away, a periodic pattern fits equally well when negated, so only positive correlation counts.
    sign = np.sign((components[0] * bands).sum())
    plain = sign * _correlation(cross[0]) / cross[0].size
    return _shortest_good_offset(plain) if plain.max() > PLAIN_CORRELATION else np.zeros(2), False
