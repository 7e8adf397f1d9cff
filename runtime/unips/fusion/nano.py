"""Fusing one group of bands as `nano` does: the repair, the bridge, the back-projection and the floor."""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Mask
from unips.fusion.back_projection import CONSISTENT_ROUNDS, back_project
from unips.fusion.floor import keep_above_black
from unips.fusion.guidance import guidance_inputs
from unips.fusion.inputs.injection import Correction, Injection
from unips.fusion.inputs.network_inputs import LEAST_SCALE, NetworkInputs, network_inputs
from unips.fusion.plan import FusionPlan, GroupMapping
from unips.fusion.shadows import lightest_allowed, local_power, steady_shadows
from unips.fusion.statistics.first_pass import Group
from unips.fusion.statistics.outliers import pan_trust
from unips.fusion.statistics.radiometry import mix
from unips.imagery.scene import SceneWindow
from unips.inference.sampler import Network, SamplerInputs
from unips.limits import GROUP_BANDS
from unips.resampling.padding import mirrored_to_multiple


@dataclass(frozen=True)
class _Images:
    """One group's window, its images with their gaps filled, and the classical injection that follows from them."""

    window: SceneWindow
    observed: Mask
    delivered: Array  # the MS before its repair
    pan: Array
    downsampled_pan: Array
    injection: Injection

    @classmethod
    def of(cls, window: SceneWindow, group: Group, ceiling: float, version: int) -> "_Images":
        window, radiometry = window.bands(group.bands), group.radiometry
        ms, pan, downsampled_pan = window.gap_filled(radiometry.mean[:, None, None], radiometry.pan_mean)
        trust = pan_trust(~(window.pan < ceiling), window.grids)  # A missing pixel is NaN, which is not below it.
        injection = Injection.of(ms, pan, downsampled_pan, window.grids, radiometry, group.agreement, trust, version)
        return cls(window, window.observed(), ms, pan, downsampled_pan, injection)


def _guidance(
    images: _Images, inputs: NetworkInputs, mapping: GroupMapping, weight: float, multiple: int
) -> dict[str, Array]:
    """BPS's inputs for this window. Its residual is taken in the units of the network's output."""
    injection = images.injection
    radiometry, grids = injection.radiometry, injection.grids
    if inputs.included is None:
        excess = grids.downsample(injection.fused()) - injection.centred()
        excess /= grids.for_pan().downsample(inputs.scale) + np.float32(LEAST_SCALE)
    else:  # The output is the whole change to the upsampled MS.
        excess = grids.downsample(injection.upsampled()) - injection.centred()
    valid, to_bands, from_bands = images.observed, mapping.inverse, mapping.forward
    if len(excess) > GROUP_BANDS:  # A cube has too many bands for the graph, so its components are guided.
        excess, grids = mix(excess, radiometry.forward), grids.for_pan()
        valid = np.broadcast_to(valid.any(0), excess.shape)
    else:
        to_bands, from_bands = to_bands @ radiometry.backward, radiometry.forward @ from_bands
    return guidance_inputs(
        weight,
        grids,
        multiple,
        excess=excess,
        valid=valid,
        to_bands=to_bands,
        from_bands=from_bands,
        divisors=mapping.divisors,
        pixels=images.window.footprint.sum(),
    )


def _run_bridge(images: _Images, mapping: GroupMapping, plan: FusionPlan, network: Network) -> tuple[Correction, Array]:
    """The network's correction to the classical injection, and ‖r‖ at each step."""
    injection, info, weight = images.injection, network.info, plan.options.guidance
    inputs = network_inputs(info.inputs_version, injection)
    output, norms = network.sample(
        SamplerInputs(
            ms=mirrored_to_multiple(inputs.ms, info.multiple)[None],
            conditioning=mirrored_to_multiple(inputs.conditioning, info.multiple)[None],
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


def _keep_to_bit_depth(fused: Array, images: _Images) -> None:
    """Clip `fused` to the MS's bit depth in place, except near MS pixels that exceed that depth themselves."""
    highest, over = np.float32(images.window.highest), images.delivered > images.window.highest
    bounded = images.window.grids.upsample_linear(over.astype(np.float32)) == 0 if over.any() else True
    np.minimum(fused, highest, out=fused, where=bounded)


def _finish(fused: Array, images: _Images, group: Group, plan: FusionPlan) -> Array:
    """All that follows the injection, in place: back-projection, shadows, the floor, the bit depth and missing pixels.

    `fused` gets the scene's mean only after the back-projection, so that rounding cannot disturb a constant band.
    """
    window, mean, black = images.window, group.radiometry.mean[:, None, None], np.float32(plan.statistics.pan_black)
    ms, grids, haze, fine_share = images.delivered, window.grids, group.haze, 1 - group.agreement.strength
    if plan.options.consistent:
        for _ in range(CONSISTENT_ROUNDS):
            back_project(fused, ms - mean, grids, images.observed)
        fused += mean
    elif haze is None:
        back_project(fused, images.injection.centred(), grids, images.observed, fine_share)
        fused += mean
    else:
        power = local_power(ms - mean)
        highest = lightest_allowed(ms, power, haze) - mean
        back_project(fused, images.injection.centred(), grids, images.observed, fine_share, highest)
        fused += mean
        steady_shadows(fused, ms, power, grids, haze)

    no_pan = np.isnan(window.pan) & window.valid
    if no_pan.any():  # A cloud hides the PAN here, or co-registration has moved it away. The MS is all there is.
        np.copyto(fused, window.grids.upsample(images.delivered - mean) + mean, where=no_pan)
    pan, downsampled_pan = images.pan - black, images.downsampled_pan - black
    keep_above_black(fused, images.delivered, pan, downsampled_pan, window.grids, group.black_levels)
    if plan.statistics.highest <= window.highest < fused.max():
        _keep_to_bit_depth(fused, images)
    if not window.valid.all():
        np.copyto(fused, np.nan, where=~window.valid)
    return fused


def fuse_group(window: SceneWindow, index: int, plan: FusionPlan, network: Network) -> tuple[Array, Array | None]:
    """The result for the plan's group of this `index`, and BPS's ‖r‖ at each step, if a network ran."""
    group = plan.statistics.groups[index]
    images = _Images.of(window, group, plan.statistics.pan_ceiling, network.info.inputs_version)
    correction, norms = (None, None) if plan.options.fast else _run_bridge(images, plan.mappings[index], plan, network)
    return _finish(images.injection.fused(correction), images, group, plan), norms
