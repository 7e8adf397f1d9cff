"""Fusing one group of bands with the paper's network: both images over the peak, the bridge, and nothing after it."""

import numpy as np

from unips.arrays import Array
from unips.fusion.back_projection import CONSISTENT_ROUNDS, back_project
from unips.fusion.guidance import guidance_inputs
from unips.fusion.plan import FusionPlan
from unips.fusion.statistics.peak import over_peak
from unips.imagery.scene import SceneWindow
from unips.inference.sampler import Network, SamplerInputs
from unips.resampling.padding import mirrored_to_multiple

NO_OPTICS = np.zeros((1, 5), np.float32)


def fuse_group(window: SceneWindow, index: int, plan: FusionPlan, network: Network) -> tuple[Array, Array | None]:
    """The result for the plan's group of this `index`, and BPS's ‖r‖ at each step."""
    group, mapping, peak, options = (
        plan.statistics.groups[index],
        plan.mappings[index],
        plan.statistics.peak,
        plan.options,
    )
    assert peak is not None
    window, multiple, guidance = window.bands(group.bands), network.info.multiple, {}
    pan, ms = over_peak(window, group.radiometry, peak)
    grids, upsampled = window.grids, window.grids.upsample_nearest(ms)
    if options.guidance:
        guidance = guidance_inputs(
            options.guidance,
            grids,
            multiple,
            excess=grids.downsample(upsampled) - ms,
            valid=window.observed(),
            to_bands=mapping.inverse / np.float32(2),  # The latent is 2·x·T − 1.
            from_bands=mapping.forward * 2,
            divisors=mapping.divisors,
            pixels=window.footprint.sum(),
            nearest=True,
        )
    change, norms = network.sample(
        SamplerInputs(
            ms=mirrored_to_multiple(upsampled, multiple)[None],
            conditioning=mirrored_to_multiple(pan, multiple)[None],
            optics=NO_OPTICS,
            mapping=mapping.forward[None],
            inverse=mapping.inverse[None],
            steps=plan.steps,
            guidance=guidance,
            reuse=bool(options.reuse),
        )
    )
    fused = (upsampled + change[0, :, : pan.shape[1], : pan.shape[2]]) * np.float32(peak.value)
    for _ in range(CONSISTENT_ROUNDS if options.consistent else 0):
        back_project(fused, window.ms, grids, window.observed())
    np.copyto(fused, np.nan, where=~window.valid)
    return fused, norms[0]
