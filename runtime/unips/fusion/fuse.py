"""Fusing one window: the repair, the bridge, the back-projection and the floor."""

from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Mask
from unips.fusion.floor import keep_above_black
from unips.fusion.guidance import guidance_inputs, own_norm_scale
from unips.fusion.inputs.injection import Correction, Injection
from unips.fusion.inputs.network_inputs import LEAST_SCALE, NetworkInputs, network_inputs
from unips.fusion.inputs.repair import STRUCTURE
from unips.fusion.plan import Mapping, Plan
from unips.fusion.statistics.first_pass import Group
from unips.fusion.statistics.outliers import pan_trust
from unips.imagery.scene import Window
from unips.inference.sampler import Network, SamplerInputs
from unips.resampling.filters import blur

METHOD = 4  # It is raised whenever fusion gives other pixels, so that a resumed job never mixes two kinds of tile.
CONSISTENT_ROUNDS = 3


@dataclass(frozen=True)
class _Images:
    """One group's window, its images with their gaps filled, and the classical injection that follows from them."""

    window: Window
    observed: Mask
    delivered: Array  # the MS before its repair
    pan: Array
    downsampled_pan: Array
    injection: Injection

    @classmethod
    def of(cls, window: Window, group: Group, ceiling: float) -> "_Images":
        window, radiometry = window.bands(group.bands), group.radiometry
        ms, pan, downsampled_pan = window.gap_filled(radiometry.mean[:, None, None], radiometry.pan_mean)
        trust = pan_trust(~(window.pan < ceiling), window.grids)  # A missing pixel is NaN, which is not below it.
        injection = Injection.of(ms, pan, downsampled_pan, window.grids, radiometry, group.agreement, trust)
        return cls(window, window.observed(), ms, pan, downsampled_pan, injection)


def _padded(image: Array, multiple: int) -> Array:
    """[B,H,W] → [1,B,H,W], mirrored out to sides that divide by `multiple`."""
    below, beside = (-size % multiple for size in image.shape[1:])
    if below or beside:
        image = np.pad(image, [(0, 0), (0, below), (0, beside)], "symmetric")
    return image[None]


def _guidance(
    images: _Images, inputs: NetworkInputs, mapping: Mapping, weight: float, multiple: int
) -> dict[str, Array]:
    """BPS's inputs for this window. Its residual is taken in the units of the network's output."""
    injection = images.injection
    radiometry, grids = injection.radiometry, injection.grids
    if inputs.included is None:
        excess = grids.downsample(injection.fused()) - injection.centred()
        excess /= grids.for_pan().downsample(inputs.scale) + np.float32(LEAST_SCALE)
    else:  # The output is the whole change to the upsampled MS.
        excess = grids.downsample(injection.upsampled()) - injection.centred()
    return guidance_inputs(
        weight,
        grids,
        multiple,
        excess=excess,
        valid=images.observed,
        to_bands=mapping.inverse @ radiometry.backward,
        from_bands=radiometry.forward @ mapping.forward,
        divisors=mapping.divisors,
        pixels=images.window.footprint.sum(),
    )


def _run_bridge(images: _Images, mapping: Mapping, plan: Plan, network: Network) -> tuple[Correction, Array]:
    """The network's correction to the classical injection, and ‖r‖ at each step."""
    injection, info, weight = images.injection, network.info, plan.options.guidance
    inputs = network_inputs(info.inputs_version, injection)
    output, norms = network.sample(
        SamplerInputs(
            ms=_padded(inputs.ms, info.multiple),
            conditioning=_padded(inputs.conditioning, info.multiple),
            optics=inputs.optics[None],
            mapping=mapping.forward[None],
            inverse=mapping.inverse[None],
            steps=plan.steps,
            guidance=_guidance(images, inputs, mapping, weight, info.multiple) if weight else {},
            reuse=bool(plan.options.reuse),
        )
    )
    _, height, width = inputs.ms.shape
    return inputs.correction(output[0, :, :height, :width], info.pull * injection.agreement.strength), norms[0]


def _back_project(fused: Array, target: Array, images: _Images, fine_share: float) -> None:
    """One round of back-projection, in place, which brings the downsampled `fused` nearer to `target`.

    It corrects all of the coarse error, and `fine_share` of the finest.
    """
    grids = images.window.grids
    shortfall = target - grids.downsample(fused)
    if not images.observed.all():
        np.copyto(shortfall, 0, where=~images.observed)
    if fine_share < 1:
        coarse = blur(shortfall, STRUCTURE)
        shortfall = coarse + np.float32(fine_share) * (shortfall - coarse)
    grids.upsample_deconvolved.add_to(fused, shortfall)


def _keep_to_bit_depth(fused: Array, images: _Images) -> None:
    """Clip `fused` to the MS's bit depth in place, except near MS pixels that exceed that depth themselves."""
    highest, over = np.float32(images.window.highest), images.delivered > images.window.highest
    bounded = images.window.grids.upsample_linear(over.astype(np.float32)) == 0 if over.any() else True
    np.minimum(fused, highest, out=fused, where=bounded)


def _finish(fused: Array, images: _Images, group: Group, plan: Plan) -> Array:
    """All that follows the injection, in place: back-projection, the floor, the bit depth and missing pixels.

    `fused` gets the scene's mean only after the back-projection, so that rounding cannot disturb a constant band.
    """
    window, mean, black = images.window, group.radiometry.mean[:, None, None], np.float32(plan.statistics.pan_black)
    if plan.options.consistent:
        rounds = [(images.delivered, 1.0)] * CONSISTENT_ROUNDS
    else:
        rounds = [(images.injection.repaired, 1 - group.agreement.strength)]
    for target, fine_share in rounds:
        _back_project(fused, target - mean, images, fine_share)
    fused += mean

    no_pan = np.isnan(window.pan) & window.valid
    if no_pan.any():  # Co-registration has moved the PAN away from these pixels, so they get the upsampled MS.
        np.copyto(fused, window.grids.upsample(images.delivered - mean) + mean, where=no_pan)
    pan, downsampled_pan = images.pan - black, images.downsampled_pan - black
    keep_above_black(fused, images.delivered, pan, downsampled_pan, window.grids, group.black_levels)
    if plan.statistics.highest <= window.highest < fused.max():
        _keep_to_bit_depth(fused, images)
    if not window.valid.all():
        np.copyto(fused, np.nan, where=~window.valid)
    return fused


def fuse_window(window: Window, plan: Plan, network: Network) -> Array:
    """The result, [B,H,W] in the sensor's units. Missing pixels are NaN."""
    parts = []
    for index, group in enumerate(plan.statistics.groups):
        images = _Images.of(window, group, plan.statistics.pan_ceiling)
        correction = None if plan.options.fast else _run_bridge(images, plan.mappings[index], plan, network)[0]
        parts.append(_finish(images.injection.fused(correction), images, group, plan))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def with_divisors(plan: Plan, window: Window, network: Network) -> Plan:
    """The plan with the divisors of BPS's gradient, which are the norms of its residual on this one `window`.

    Only that norm ties distant pixels together, so tiles that share it have no seams.
    """
    scale, mappings = np.float32(own_norm_scale(window.footprint.sum())), []
    for group, mapping in zip(plan.statistics.groups, plan.mappings, strict=True):
        images = _Images.of(window, group, plan.statistics.pan_ceiling)
        _, norms = _run_bridge(images, mapping, plan, network)
        mappings.append(replace(mapping, divisors=norms * scale))
    return replace(plan, mappings=mappings)
