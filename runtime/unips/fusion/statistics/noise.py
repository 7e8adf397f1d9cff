"""Telling whose noise is whose, from power spectra by Welch's method. Frequencies are in cycles per pixel.

Ground has less power at each finer scale, and white noise has the same at all. The MS's MTF then weakens all that was
in the light, but nothing that its sensor or its vendor added afterwards. Trained weights depend on every constant here.
"""

from collections.abc import Sequence

import numpy as np

from unips.arrays import Array, Mask, Points
from unips.resampling.blocks import squares_of
from unips.resampling.filters import laplacian

BLOCK = 16  # Spectra are taken over squares of this many pixels a side.
MOST_BLOCKS = 256
MS_MIDDLE, MS_FINEST = (0.16, 0.32), (0.42, 0.6)  # The MS is compared in these two rings of frequencies.
PAN_MIDDLE, PAN_FINEST = (0.14, 0.22), (0.32, 0.44)  # The PAN's rings end sooner, since resampling weakens the rest.
QUIET_SHARE = 0.2  # The PAN's noise is measured in this share of its blocks, which have the least detail.
GROUND_FALL = 3  # Ground has at least this many times as much power in the PAN's middle ring as in its finest.
FAINTEST = 0.002  # A mix of bands that keeps less than this share of their power may hold nothing but rounding.

_DOWN, _ACROSS = np.meshgrid(np.abs(np.fft.fftfreq(BLOCK)), np.fft.rfftfreq(BLOCK), indexing="ij")
_RADIUS = np.hypot(_DOWN, _ACROSS)
_LAPLACIAN = 1 - (np.cos(2 * np.pi * _DOWN) + np.cos(2 * np.pi * _ACROSS)) / 2
_HANN = np.sin(np.pi * (np.arange(BLOCK) + 0.5) / BLOCK) ** 2
_TAPER = np.outer(_HANN, _HANN) / np.square(_HANN).sum()


def passed_power(gain: float, down: Points, across: Points) -> Points:
    """The share of white noise's power that an MTF of this `gain` passes at these frequencies, with what aliases."""

    def along(frequencies: Points) -> Points:
        return gain ** (8 * frequencies**2) + gain ** (8 * (1 - frequencies) ** 2)

    return along(down) * along(across)


def _valid_blocks(image: Array, valid: Mask) -> Array:
    """[C,blocks,BLOCK,BLOCK] of the image's Laplacian, whose flatter spectrum leaks less from coarse to fine."""
    blocks = squares_of(laplacian(image), BLOCK)
    return blocks if valid.all() else blocks[:, squares_of(valid[None], BLOCK)[0].all((1, 2))]


def _ring_covariances(blocks: Array, rings: Sequence[tuple[float, float]], gain: float | None = None) -> list[Points]:
    """The layers' covariance [C,C] in each ring. It is that of the light, before an MTF of this `gain`."""
    spectra, found = np.fft.rfft2(blocks * _TAPER), []
    response = _LAPLACIAN if gain is None else _LAPLACIAN * np.sqrt(passed_power(gain, _DOWN, _ACROSS))
    for lowest, highest in rings:
        ring = (lowest <= _RADIUS) & (highest > _RADIUS)
        values = (spectra[:, :, ring] / response[ring]).reshape(len(blocks), -1)
        found.append((values @ values.conj().T).real / values.shape[1])
    return found


def rise_over_mtf(stacks: Sequence[Array], masks: Sequence[Mask], gain: float, noise: float) -> float | None:
    """How much more power the finest ring has than the middle one, before the MTF, in the mix of layers that has most.

    The `stacks` [C,h,w] hold the MS and the downsampled PAN, whose own `noise` power does not count. Ground cannot
    give much more than 1, so a larger rise shows that something was added after the blur. None if no block is valid.
    """
    blocks = np.concatenate([_valid_blocks(stack, mask) for stack, mask in zip(stacks, masks, strict=True)], 1)
    if not blocks.size:
        return None
    middle, finest = _ring_covariances(blocks[:, :: -(-blocks.shape[1] // MOST_BLOCKS)], (MS_MIDDLE, MS_FINEST), gain)
    finest[-1, -1] -= noise
    spread = np.sqrt(middle.diagonal())
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    powers, axes = np.linalg.eigh(middle * unit * unit[:, None])
    whitening = unit[:, None] * axes / np.sqrt(powers.clip(0) + FAINTEST)
    return float(np.linalg.eigvalsh(whitening.T @ finest @ whitening)[-1])


def pan_noise(pans: Sequence[Array]) -> float:
    """The variance of the white noise in these windows [1,H,W] of a PAN, whose missing pixels are NaN.

    It errs on the low side, and is 0 unless the noise outweighs the ground's fine detail where that is least.
    """
    step = -(-sum(pan.size for pan in pans) * QUIET_SHARE // (MOST_BLOCKS * BLOCK**2))
    blocks = np.concatenate([_valid_blocks(pan, np.ones(pan.shape[1:], bool)) for pan in pans[:: int(step)]], 1)
    powers = np.einsum("cnij,cnij->n", blocks, blocks)
    usable = np.flatnonzero(powers > 0)  # A block with a gap has NaN, and a saturated one has 0.
    if not usable.size:
        return 0.0
    quiet = usable[np.argsort(powers[usable])[: max(int(QUIET_SHARE * usable.size), 1)]]
    middle, finest = (ring.item() for ring in _ring_covariances(blocks[:, quiet], (PAN_MIDDLE, PAN_FINEST)))
    return float(np.clip(finest - (middle - finest) / (GROUND_FALL - 1), 0, finest))
