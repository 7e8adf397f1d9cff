"""The one definition of what `nano` reads, and of what its output means. A model records the version that it learnt.

1. The network reads the upsampled MS, the PAN, its detail and the gains, and gives the whole change to the MS. The
   `nano` of release 0.1.0 uses this, and so do the T, S, B and L that 0.1.0 and 0.2.0 stored.
2. The network reads only high-pass images, divided by the local contrast. Its output is multiplied by that contrast
   and added to the classical injection. So a flat input gives a flat output, and a glint looks like any other edge.
3. As 2, but the agreement tells the PAN's faults from the MS's, the repair keeps ground that only the MS shows, and
   the gains fall where the PAN's detail is noise. The `legacy` modules have the earlier steps.

A version never changes. To change one, or anything that it calls, add another.
"""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.fusion.inputs.injection import Correction, Injection
from unips.fusion.statistics.optics import describe_optics
from unips.fusion.statistics.radiometry import mix
from unips.resampling.filters import blur

CLAMP_LIMIT = 128  # The network sees no larger value than this, so that it stays within fp16's range beside a glint.
HIGH_PASS_SIGMA = CONTRAST_SIGMA = 1.0  # Both are in MS pixels.
DETAIL_WEIGHT = 0.5  # The PAN's detail has this weight in the squared contrast.
USUAL_CONTRAST = 0.6  # Ground of this contrast, in normalised components, has a scale of 1.
LEAST_SCALE = 1 / 60  # It is added to the divisor, so that rounding noise on flat ground is not magnified.


@dataclass(frozen=True)
class NetworkInputs:
    """The network's `output` adds  `scale` · `output` − `included`  to the classical injection."""

    ms: Array  # [B,H,W]
    conditioning: Array  # [2+B,H,W]: the PAN, its detail, and the gains
    optics: Array
    scale: Array  # [1,H,W]
    included: Array | None = None  # [B,H,W]: the part of the injection that the output holds, where `scale` is 1

    def correction(self, output: Array, pull: float) -> Correction:
        """`pull` is the share by which the intensity goes back to the classical injection's."""
        return Correction(output if self.included is None else output - self.included, self.scale, 1 - pull)


def _clamped(image: Array) -> Array:
    return image.clip(-CLAMP_LIMIT, CLAMP_LIMIT) if max(image.max(), -image.min()) > CLAMP_LIMIT else image


def _whole_images(injection: Injection, optics: Array) -> NetworkInputs:
    gains, ms = injection.gains(), _clamped(mix(injection.upsampled(), injection.radiometry.forward))
    conditioning = _clamped(np.concatenate([injection.pan, injection.detail, gains]))
    # The detail that clamping hides from the network is left to the classical injection.
    return NetworkInputs(ms, conditioning, optics, np.ones_like(injection.pan), gains * conditioning[1])


def _local_contrast(injection: Injection, high_pass: Array) -> Array:
    """The local RMS of the `high_pass` images [B+1,h,w] and of the PAN's detail: [1,h,w]."""
    power = np.einsum("bij,bij->ij", high_pass, high_pass)[None]
    power += np.float32(DETAIL_WEIGHT) * injection.grids.for_pan().downsample(np.square(injection.detail))
    return np.sqrt(blur(power, CONTRAST_SIGMA))


def _normalise_in_numpy(injection: Injection, high_pass: Array, coarse_scale: Array) -> tuple[Array, Array, Array]:
    """The network's MS and conditioning, and the scale that they were divided by."""
    grids = injection.grids.for_pan()
    scale = grids.upsample_linear(coarse_scale)
    factor = 1 / (scale + np.float32(LEAST_SCALE))
    fine, detail = grids.upsample_deconvolved(high_pass) * factor, injection.detail * factor
    return fine[:-1], _clamped(np.concatenate([fine[-1:] + detail, detail, injection.gains()])), scale


def _normalise_in_kernel(injection: Injection, high_pass: Array, coarse_scale: Array) -> tuple[Array, Array, Array]:
    grids = injection.grids.for_pan()
    fine, scales = grids.upsample_deconvolved.strips(high_pass), grids.upsample_linear.strips(coarse_scale)
    gains = grids.upsample.strips(injection.coarse_gains)
    bands, *size = gains.shape
    ms, conditioning, scale = (planar.empty(count, *size) for count in (bands, 2 + bands, 1))
    detail, limit = planar.checked(injection.detail, 1, *size), float(CLAMP_LIMIT)
    planar.run("normalise_inputs", ms, conditioning, scale, fine, scales, gains, detail, LEAST_SCALE, limit)
    return ms, conditioning, scale


def _normalised_high_pass(injection: Injection, optics: Array) -> NetworkInputs:
    high_pass = np.concatenate([injection.radiometry.components(injection.repaired), injection.downsampled_pan])
    high_pass -= blur(high_pass, HIGH_PASS_SIGMA)
    coarse_scale = _local_contrast(injection, high_pass) / np.float32(USUAL_CONTRAST)
    normalise = _normalise_in_kernel if planar.has_kernels() else _normalise_in_numpy
    ms, conditioning, scale = normalise(injection, high_pass, coarse_scale)
    return NetworkInputs(ms, conditioning, optics, scale)


def network_inputs(version: int, injection: Injection) -> NetworkInputs:
    """One window's inputs for a model that learnt this `version` of them."""
    build = _whole_images if version == 1 else _normalised_high_pass
    return build(injection, describe_optics(injection.grids, injection.agreement))
