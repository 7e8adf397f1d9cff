"""Fusing one window: standard form, the bridge, and the back-projection."""

from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Span
from unips.fusion.cues import make_cues
from unips.fusion.guidance import WINDOW, guidance_inputs, own_norm_scale
from unips.fusion.noise import denoise
from unips.fusion.radiometry import Radiometry, mix
from unips.fusion.survey import Survey, upsample
from unips.imagery.scene import Scene, Window
from unips.inference.sampler import Network, Walk
from unips.options import Options


@dataclass(frozen=True)
class Group:
    """Up to 16 bands that are fused together."""

    bands: slice
    radiometry: Radiometry
    mapping: Array  # T, [B,C]
    inverse: Array  # T*, [C,B]
    divisors: Array  # of BPS's gradient, [steps]; zeros where a window is to use its own norm


@dataclass(frozen=True)
class Plan:
    """All that is settled for a scene before its first tile."""

    steps: int
    guidance: float
    survey: Survey
    groups: list[Group]
    reuse: bool = False


def read_window(scene: Scene, survey: Survey, span: Span) -> Window | None:
    """A window as it is fused: its PAN moved onto its MS, and its MS's noise held back."""
    window = scene.read(*span, survey.shift)
    if window is None:
        return None
    groups = zip(survey.groups, survey.radiometries, survey.noise, strict=True)
    return replace(window, ms=np.concatenate([denoise(window.bands(b), fit, noise).ms for b, fit, noise in groups]))


def make_plan(
    scene: Scene, survey: Survey, options: Options, network: Network, mappings: list[tuple[Array, Array]] | None = None
) -> Plan:
    """`mappings` are MiT's results for the survey's mosaics, if they are known already."""
    steps = int(options.steps or network.info.steps)
    mappings = mappings or [network.mapping(mosaic[None]) for mosaic in survey.mosaics]
    groups = [
        Group(bands, radiometry, mapping[0], inverse[0], np.zeros(steps, np.float32))
        for bands, radiometry, (mapping, inverse) in zip(survey.groups, survey.radiometries, mappings, strict=True)
    ]
    plan = Plan(steps, float(options.guidance), survey, groups, bool(options.reuse))
    if not plan.guidance or max(scene.shape[1:]) <= min(WINDOW, options.tile or WINDOW):
        return plan

    # Only the norm ties distant pixels together, so one window's norms stand for every tile's.
    window = read_window(scene, survey, survey.fullest)
    assert window is not None
    scale = np.float32(own_norm_scale(window.footprint.sum()))
    norms = [_fuse_group(window, plan, group, network, 1)[1] for group in groups]
    return replace(plan, groups=[replace(g, divisors=n * scale) for g, n in zip(groups, norms, strict=True)])


def _padded(image: Array, multiple: int) -> Array:
    extra = [(0, -size % multiple) for size in image.shape[1:]]
    return np.pad(image, [(0, 0), *extra], "symmetric") if any(after for _, after in extra) else image


def _fuse_group(window: Window, plan: Plan, group: Group, network: Network, lanes: int) -> tuple[Array, Array]:
    window, radiometry, multiple = window.bands(group.bands), group.radiometry, network.info.multiple
    mean = radiometry.mean[:, None, None]
    ms, pan, reduced_pan = window.painted(mean, radiometry.pan_mean)
    centred, components = upsample(radiometry, window, ms)
    cues = make_cues(radiometry, window.grids, ms, pan, reduced_pan)

    guidance = {}
    if plan.guidance:
        guidance = guidance_inputs(
            plan.guidance,
            window.grids,
            multiple,
            excess=window.grids.reduce(centred) - (ms - mean),
            valid=window.observed(),
            to_bands=group.inverse @ radiometry.backward,
            from_bands=radiometry.forward @ group.mapping,
            divisors=group.divisors,
            pixels=window.footprint.sum(),
        )
    images = _padded(components, multiple)[None], _padded(cues, multiple)[None]
    walk = Walk(*images, group.mapping[None], group.inverse[None], plan.steps, guidance, plan.reuse)
    change, norms = network.walk(walk, lanes)
    centred += mix(change[0, :, : pan.shape[1], : pan.shape[2]], radiometry.backward)
    centred += mean
    return centred, norms[0]


def run_bridge(window: Window, plan: Plan, network: Network, lanes: int = 1) -> Array:
    """The network's result, [B,H,W] in the sensor's units. Missing pixels hold plausible values."""
    parts = [_fuse_group(window, plan, group, network, lanes)[0] for group in plan.groups]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def back_project(fused: Array, window: Window) -> Array:
    """Correct `fused` in place so that it reduces to the MS, and make its missing pixels NaN."""
    # Taken about one of its own pixels, so that rounding cannot disturb a constant band.
    level = fused[:, :1, :1].copy()
    shortfall = (window.ms - level) - window.grids.reduce(fused - level)
    fused += window.grids.restore(np.where(window.observed(), shortfall, np.float32(0)))
    if not window.valid.all():
        np.copyto(fused, np.nan, where=~window.valid)
    return fused
