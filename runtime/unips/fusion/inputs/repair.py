"""Repairing the finest detail of the MS, with structure from the PAN and colour from the MS.

Undoing the MS's blur multiplies its finest pattern about threefold along each axis. That is right for ground, and
wrong for what the sensor added after the blur, which would show as ringing, ghosts, speckle and a grid. So before
anything is sharpened, that pattern is made to agree with the PAN. Trained weights depend on every constant here.
"""

import numpy as np

from unips.arrays import Array
from unips.fusion.inputs.gains import CAUTION, WINDOW, local_gains
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Radiometry, mix
from unips.native import planar
from unips.resampling.filters import blur, blurring

# The sigmas, in MS pixels, of the blurs that separate the detail that is repaired from what is kept.
STRUCTURE, COLOUR = 1.0, 0.7


def _in_numpy(
    components: Array, pan: Array, radiometry: Radiometry, agreement: Agreement, trust: Array | float
) -> tuple[Array, Array]:
    """The change to the components, and their gains."""
    gains = local_gains(components, pan, radiometry.detail_power)

    # The intensity takes its detail from the PAN, and each colour follows as far as it follows the PAN there.
    disagreement = pan - components[:1]
    uptake = gains.copy()
    uptake[0] = 1
    uptake *= np.float32(agreement.strength) * trust
    change = uptake * (disagreement - blur(disagreement, STRUCTURE))
    gains += uptake * (1 - gains[:1])

    # Of the finest colour detail, the part that the PAN does not confirm is damped.
    stack = np.concatenate([components + change, pan])
    finest = stack - blur(stack, COLOUR)
    unconfirmed = finest[:-1] - gains * finest[-1]
    change -= np.float32(agreement.damping) * trust * unconfirmed
    return change, gains


def _in_kernels(
    components: Array, pan: Array, radiometry: Radiometry, agreement: Agreement, trust: Array | float
) -> tuple[Array, Array]:
    stack = np.concatenate([components, pan], dtype=np.float32)
    trust = np.full(pan.shape, trust, np.float32)
    products, gains, change = (planar.empty(*image.shape) for image in (stack, components, components))
    planar.run("detail_products", products, stack, *stack.shape)
    moments, smooth = blurring(pan, WINDOW).strips(products), blurring(pan, STRUCTURE).strips(pan - components[:1])
    caution = CAUTION * radiometry.detail_power
    planar.run("repair_structure", gains, change, stack, moments, smooth, trust, float(agreement.strength), caution)
    planar.run("repair_colour", change, gains, blurring(pan, COLOUR).strips(stack), trust, float(agreement.damping))
    return change, gains


def repair(
    ms: Array, downsampled_pan: Array, radiometry: Radiometry, agreement: Agreement, trust: Array | float = 1.0
) -> tuple[Array, Array]:
    """The repaired MS [B,h,w], and each of its components' local gain on the PAN's detail.

    `trust` [1,h,w] falls from 1 to 0 where the PAN knows nothing, because it is missing or saturated.
    """
    components, pan = radiometry.components(ms), radiometry.normalised_pan(downsampled_pan)
    change, gains = (_in_kernels if planar.has_kernels() else _in_numpy)(components, pan, radiometry, agreement, trust)
    return ms + mix(change, radiometry.backward), gains
