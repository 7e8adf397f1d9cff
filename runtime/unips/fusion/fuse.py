"""Fusing one window, a group of bands at a time, in the way that suits the network's family."""

from dataclasses import replace

import numpy as np

from unips.arrays import Array
from unips.fusion import nano, paper
from unips.fusion.guidance import own_norm_scale
from unips.fusion.plan import FusionPlan
from unips.imagery.scene import SceneWindow
from unips.inference.bundle import PAPER
from unips.inference.sampler import Network

METHOD = 5  # It is raised whenever fusion gives other pixels, so that a resumed job never mixes two kinds of tile.


def _fuse_groups(window: SceneWindow, plan: FusionPlan, network: Network) -> dict[int, tuple[Array, Array | None]]:
    """The result and BPS's norms for each group that holds a wanted band, by the group's index."""
    fuse_group = paper.fuse_group if network.info.family == PAPER else nano.fuse_group
    groups, cloud = plan.statistics.groups, plan.statistics.cloud
    window = cloud.hide(window) if cloud else window
    needed = [index for index, group in enumerate(groups) if not set(group.bands).isdisjoint(plan.wanted)]
    return {index: fuse_group(window, index, plan, network) for index in needed}


def fuse_window(window: SceneWindow, plan: FusionPlan, network: Network) -> Array:
    """The plan's wanted bands, [B,H,W] in the sensor's units. Missing pixels are NaN."""
    bands: dict[int, Array] = {}
    for index, (fused, _) in _fuse_groups(window, plan, network).items():
        if plan.statistics.groups[index].bands == plan.wanted:
            return fused
        bands.update(zip(plan.statistics.groups[index].bands, fused, strict=True))
    return np.stack([bands[band] for band in plan.wanted])


def with_divisors(plan: FusionPlan, window: SceneWindow, network: Network) -> FusionPlan:
    """The plan with the divisors of BPS's gradient, which are the norms of its residual on this one `window`.

    Only that norm ties distant pixels together, so tiles that share it have no seams.
    """
    scale, mappings = np.float32(own_norm_scale(window.footprint.sum())), list(plan.mappings)
    for index, (_, norms) in _fuse_groups(window, plan, network).items():
        assert norms is not None
        mappings[index] = replace(mappings[index], divisors=norms * scale)
    return replace(plan, mappings=mappings)
