"""Fusing one window: the repair, the bridge, the back-projection and the floor."""

from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Mask
from unips.fusion.floor import keep_positive
from unips.fusion.guidance import guidance_inputs, own_norm_scale
from unips.fusion.inputs.conditioning import make_conditioning
from unips.fusion.inputs.repair import STRUCTURE, repair
from unips.fusion.plan import Mapping, Plan
from unips.fusion.statistics.first_pass import Group, upsample_components
from unips.fusion.statistics.optics import describe_optics
from unips.fusion.statistics.outliers import pan_trust
from unips.fusion.statistics.radiometry import mix
from unips.imagery.scene import Window
from unips.inference.sampler import Network, SamplerInputs
from unips.resampling.filters import blur

METHOD = 2  # raised whenever fusion gives other pixels, so that a resumed job never mixes two kinds of tile
CONSISTENT_ROUNDS = 3
# A network that was taught to minimise its error hedges, and dims the PAN's detail by up to a fifth. Where the MS is
# not to be trusted, the intensity is pulled this much of the way back to that detail.
PULL = 0.75
CLAMP_LIMIT = 128  # in standard form. The network sees a glint cut down to this, and so stays within fp16's range


@dataclass(frozen=True)
class _Repaired:
    """One group's window with its gaps painted over, and its MS both as `delivered` and repaired."""

    window: Window
    observed: Mask
    delivered: Array
    ms: Array
    gains: Array
    pan: Array
    downsampled_pan: Array

    @classmethod
    def of(cls, window: Window, group: Group, ceiling: float) -> "_Repaired":
        window, radiometry = window.bands(group.bands), group.radiometry
        delivered, pan, downsampled_pan = window.gap_filled(radiometry.mean[:, None, None], radiometry.pan_mean)
        trust = pan_trust(~(window.pan < ceiling), window.grids)  # NaN is not below it either
        ms, gains = repair(delivered, downsampled_pan, radiometry, group.agreement, trust)
        return cls(window, window.observed(), delivered, ms, gains, pan, downsampled_pan)


def _padded(image: Array, multiple: int) -> Array:
    """[B,H,W] → [1,B,H,W], mirrored out to sides that divide by `multiple`."""
    below, beside = (-size % multiple for size in image.shape[1:])
    if below or beside:
        image = np.pad(image, [(0, 0), (0, below), (0, beside)], "symmetric")
    return image[None]


def _clamped(image: Array) -> Array:
    return image.clip(-CLAMP_LIMIT, CLAMP_LIMIT) if max(image.max(), -image.min()) > CLAMP_LIMIT else image


def _run_bridge(images: _Repaired, group: Group, mapping: Mapping, plan: Plan, network: Network) -> tuple[Array, Array]:
    """The network's result, [B,H,W] in the sensor's units; and ‖r‖ at each step."""
    radiometry, grids, multiple = group.radiometry, images.window.grids, network.info.multiple
    mean = radiometry.mean[:, None, None]
    centred, components = upsample_components(radiometry, images.window, images.ms)
    conditioning = make_conditioning(radiometry, grids, images.pan, images.downsampled_pan, images.gains)

    detail, gains = conditioning[1], conditioning[2:]
    clamped_ms, clamped_conditioning = _clamped(components), _clamped(conditioning)

    guidance = {}
    if plan.options.guidance:
        guidance = guidance_inputs(
            plan.options.guidance,
            grids,
            multiple,
            excess=grids.downsample(centred) - (images.ms - mean),
            valid=images.observed,
            to_bands=mapping.inverse @ radiometry.backward,
            from_bands=radiometry.forward @ mapping.forward,
            divisors=mapping.divisors,
            pixels=images.window.footprint.sum(),
        )
    inputs = SamplerInputs(
        ms=_padded(clamped_ms, multiple),
        conditioning=_padded(clamped_conditioning, multiple),
        optics=describe_optics(grids, group.agreement)[None],
        mapping=mapping.forward[None],
        inverse=mapping.inverse[None],
        steps=plan.steps,
        guidance=guidance,
        reuse=bool(plan.options.reuse),
    )
    change, norms = network.sample(inputs)
    change = change[0, :, : centred.shape[1], : centred.shape[2]]
    if clamped_conditioning is not conditioning:
        change = change + gains * (detail - clamped_conditioning[1])
    pull = np.float32(PULL * group.agreement.strength)
    intensity = change[:1] + pull * (gains[0] * detail - change[:1])
    centred += mix(np.concatenate([intensity, change[1:]]), radiometry.backward)
    centred += mean
    return centred, norms[0]


def _back_project(fused: Array, target: Array, images: _Repaired, fine_share: float) -> None:
    """Correct `fused` in place towards reducing to `target`: all of the coarse error, and a share of the finest."""
    grids = images.window.grids
    # Taken about one of its own pixels, so that rounding cannot disturb a constant band.
    level = fused[:, :1, :1].copy()
    shortfall = np.where(images.observed, (target - level) - grids.downsample(fused - level), np.float32(0))
    if fine_share < 1:
        coarse = blur(shortfall, STRUCTURE)
        shortfall = coarse + np.float32(fine_share) * (shortfall - coarse)
    fused += grids.upsample_deconvolved(shortfall)


def _keep_to_bit_depth(fused: Array, images: _Repaired) -> None:
    """Except where the MS itself does not, in a place that the first pass never saw."""
    highest, over = np.float32(images.window.highest), images.delivered > images.window.highest
    bounded = images.window.grids.upsample_linear(over.astype(np.float32)) == 0 if over.any() else True
    np.minimum(fused, highest, out=fused, where=bounded)


def _finish(fused: Array, images: _Repaired, group: Group, plan: Plan) -> Array:
    window, black = images.window, np.float32(plan.statistics.pan_black)
    if plan.options.consistent:
        rounds = [(images.delivered, 1.0)] * CONSISTENT_ROUNDS
    else:
        rounds = [(images.ms, 1 - group.agreement.strength)]
    for target, fine_share in rounds:
        _back_project(fused, target, images, fine_share)

    no_pan = np.isnan(window.pan) & window.valid
    if no_pan.any():  # the move has left none
        mean = group.radiometry.mean[:, None, None]
        np.copyto(fused, window.grids.upsample(images.delivered - mean) + mean, where=no_pan)
    keep_positive(
        fused, images.delivered, images.pan - black, images.downsampled_pan - black, window.grids, group.positive
    )
    if plan.statistics.highest <= window.highest < fused.max():
        _keep_to_bit_depth(fused, images)
    if not window.valid.all():
        np.copyto(fused, np.nan, where=~window.valid)
    return fused


def fuse_window(window: Window, plan: Plan, network: Network) -> Array:
    """The result, [B,H,W] in the sensor's units. Missing pixels are NaN."""
    parts = []
    for group, mapping in zip(plan.statistics.groups, plan.mappings, strict=True):
        images = _Repaired.of(window, group, plan.statistics.pan_ceiling)
        fused, _ = _run_bridge(images, group, mapping, plan, network)
        parts.append(_finish(fused, images, group, plan))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def with_divisors(plan: Plan, window: Window, network: Network) -> Plan:
    """Only BPS's norm ties distant pixels together, so one window's norms stand for every tile's."""
    scale, mappings = np.float32(own_norm_scale(window.footprint.sum())), []
    for group, mapping in zip(plan.statistics.groups, plan.mappings, strict=True):
        images = _Repaired.of(window, group, plan.statistics.pan_ceiling)
        _, norms = _run_bridge(images, group, mapping, plan, network)
        mappings.append(replace(mapping, divisors=norms * scale))
    return replace(plan, mappings=mappings)
