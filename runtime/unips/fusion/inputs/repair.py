"""Repairing the finest detail of the MS, with structure from the PAN and colour from the MS.

Undoing the MS's blur multiplies its finest pattern about threefold along each axis. That is right for ground, and
wrong for what the sensor added after the blur, which would show as ringing, ghosts, speckle and a grid. So before
anything is sharpened, that pattern is made to agree with the PAN. Trained weights depend on every constant here.

`trust` [1,h,w] falls from 1 to 0 where the PAN knows nothing, because it is missing or saturated.
"""

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.fusion.inputs.gains import CAUTION, WINDOW, local_gains
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Radiometry, mix
from unips.resampling.filters import blur, blurring

# The sigmas, in MS pixels, of the blurs that separate the detail that is repaired from what is kept.
STRUCTURE, COLOUR = 1.0, 0.7
POWER_WINDOW = 0.8  # The powers of a band's finest detail are averaged by a Gaussian of this sigma.
ERROR_PER_DAMPING = 0.7  # The sensor's error is taken as this share of that power, times `Agreement.damping`.
NOISE_POWER = 0.06  # Flat ground has noise too, so this share of the scene's squared differences is added to the power.
TINY = 1e-20


def _structure_in_numpy(
    components: Array, pan: Array, strength: float, detail_power: float, trust: Array | float
) -> tuple[Array, Array]:
    gains = local_gains(components, pan, detail_power)
    disagreement = pan - components[:1]
    uptake = gains.copy()
    uptake[0] = 1
    uptake *= np.float32(strength) * trust
    change = uptake * (disagreement - blur(disagreement, STRUCTURE))
    gains += uptake * (1 - gains[:1])
    return change, gains


def _structure_in_kernel(
    components: Array, pan: Array, strength: float, detail_power: float, trust: Array | float
) -> tuple[Array, Array]:
    stack = np.concatenate([components, pan], dtype=np.float32)
    trust = np.full(pan.shape, trust, np.float32)
    products, gains, change = (planar.empty(*image.shape) for image in (stack, components, components))
    planar.run("detail_products", products, stack, *stack.shape)
    moments, smooth = blurring(pan, WINDOW).strips(products), blurring(pan, STRUCTURE).strips(pan - components[:1])
    planar.run("repair_structure", gains, change, moments, smooth, trust, float(strength), CAUTION * detail_power)
    return change, gains


def repair_structure(
    components: Array, pan: Array, radiometry: Radiometry, agreement: Agreement, trust: Array | float
) -> tuple[Array, Array]:
    """The change to the components [K,h,w], and each one's local gain on the detail of the normalised `pan`.

    The intensity takes its detail from the PAN, and each colour follows as far as it follows the PAN there.
    """
    in_either = _structure_in_kernel if planar.has_kernels() else _structure_in_numpy
    return in_either(components, pan, agreement.strength, radiometry.detail_power, trust)


def _error_in_numpy(stack: Array, gains: Array, share: float, trust: Array | float) -> Array:
    finest = stack - blur(stack, COLOUR)
    unconfirmed = finest[:-1] - gains * finest[-1]
    expected = np.float32(share) * (blur(np.square(finest[:-1]), POWER_WINDOW) + np.float32(NOISE_POWER))
    return expected / (expected + blur(np.square(unconfirmed), POWER_WINDOW) + np.float32(TINY)) * trust * unconfirmed


def _error_in_kernel(stack: Array, gains: Array, share: float, trust: Array | float) -> Array:
    bands, *size = gains.shape
    error, powers = planar.empty(bands, *size), planar.empty(2 * bands, *size)
    smooth, trust = blurring(stack, COLOUR).strips(stack), np.full(size, trust, np.float32)
    planar.run("unconfirmed_detail", error, powers, smooth, planar.checked(gains, bands, *size))
    planar.run("keep_error", error, blurring(stack, POWER_WINDOW).strips(powers), trust, share, NOISE_POWER, TINY)
    return error


def colour_error(
    centred: Array, pan: Array, gains: Array, radiometry: Radiometry, agreement: Agreement, trust: Array | float
) -> Array:
    """What the sensor added to the finest detail of each band [B,h,w], by a local Wiener filter.

    It is sought in the detail that the PAN does not confirm. A fringe is a small part of its edge's power, and so is
    taken for error. A pond that only the infrared shows is all of it, and loses a third of its finest detail at most.
    """
    spread = radiometry.spread[:, None, None]
    unit = np.divide(1, radiometry.spread, out=np.zeros_like(radiometry.spread), where=radiometry.spread > 0)
    stack, band_gains = np.concatenate([centred * unit[:, None, None], pan]), mix(gains, radiometry.backward * unit)
    in_either = _error_in_kernel if planar.has_kernels() else _error_in_numpy
    return in_either(stack, band_gains, ERROR_PER_DAMPING * agreement.damping, trust) * spread
