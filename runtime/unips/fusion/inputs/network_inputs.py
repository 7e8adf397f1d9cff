"""The one definition of what a network reads, and of what its output means. A model records the version that it learnt.

1. The network reads the upsampled MS, the PAN, its detail and the gains, and gives the whole change to the MS. The
   paper's variants use this.
2. The network reads only high-pass images, divided by the local contrast. Its output is multiplied by that contrast
   and added to the classical injection. So a flat input gives a flat output, and a glint looks like any other edge.

A version never changes. To change one, or anything that it calls, add another.
"""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.fusion.inputs.injection import Injection
from unips.fusion.statistics.optics import describe_optics
from unips.fusion.statistics.radiometry import mix
from unips.resampling.filters import blur

CLAMP_LIMIT = 128  # The network sees no larger value than this, so that it stays within fp16's range beside a glint.
HIGH_PASS_SIGMA = CONTRAST_SIGMA = 1.0  # in MS pixels
DETAIL_WEIGHT = 0.5  # of the PAN's detail in the squared contrast
USUAL_CONTRAST = 0.6  # in normalised components. Ground of this contrast has a scale of 1
LEAST_SCALE = 1 / 60  # It is added to the divisor, so that rounding noise on flat ground is not magnified.


@dataclass(frozen=True)
class NetworkInputs:
    """The network's `output` changes the upsampled MS by  `base` + `scale` · `output`,  in normalised components."""

    ms: Array  # [B,H,W]
    conditioning: Array  # [2+B,H,W]: the PAN, its detail, and the gains
    optics: Array
    base: Array | None = None  # [B,H,W], or None for 0
    scale: Array | None = None  # [1,H,W], or None for 1

    def change(self, output: Array) -> Array:
        """A new array, [B,H,W]."""
        change = output.copy() if self.scale is None else output * self.scale
        if self.base is not None:
            change += self.base
        return change


def _clamped(image: Array) -> Array:
    return image.clip(-CLAMP_LIMIT, CLAMP_LIMIT) if max(image.max(), -image.min()) > CLAMP_LIMIT else image


def _whole_images(injection: Injection, optics: Array) -> NetworkInputs:
    conditioning = np.concatenate([injection.pan, injection.detail, injection.gains])
    clamped = _clamped(conditioning)
    # The detail that clamping hides from the network is injected classically.
    base = None if clamped is conditioning else injection.gains * (injection.detail - clamped[1])
    return NetworkInputs(_clamped(mix(injection.upsampled, injection.radiometry.forward)), clamped, optics, base)


def _local_contrast(injection: Injection, high_pass: Array) -> Array:
    """The local RMS of the `high_pass` images [B+1,h,w] and of the PAN's detail, on the PAN's grid: [1,H,W]."""
    grids = injection.grids.for_pan()
    power = np.square(high_pass).sum(0, keepdims=True)
    power += np.float32(DETAIL_WEIGHT) * grids.downsample(np.square(injection.detail))
    return grids.upsample_linear(np.sqrt(blur(power, CONTRAST_SIGMA)))


def _normalised_high_pass(injection: Injection, optics: Array) -> NetworkInputs:
    coarse = np.concatenate([injection.radiometry.components(injection.repaired), injection.downsampled_pan])
    high_pass = coarse - blur(coarse, HIGH_PASS_SIGMA)
    scale = _local_contrast(injection, high_pass) / np.float32(USUAL_CONTRAST)
    factor = 1 / (scale + np.float32(LEAST_SCALE))

    fine = injection.grids.for_pan().upsample_deconvolved(high_pass)
    fine *= factor
    detail = injection.detail * factor
    conditioning = np.concatenate([fine[-1:] + detail, detail, injection.gains])
    return NetworkInputs(fine[:-1], _clamped(conditioning), optics, injection.change(), scale)


def network_inputs(version: int, injection: Injection) -> NetworkInputs:
    """One window's inputs for a model that learnt this `version` of them."""
    build = {1: _whole_images, 2: _normalised_high_pass}[version]
    return build(injection, describe_optics(injection.grids, injection.agreement))
