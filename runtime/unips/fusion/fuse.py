"""Fusing one window, a group of bands at a time, in the way that suits the network's family."""

from dataclasses import replace

import numpy as np

from unips.arrays import Array
from unips.fusion import nano, paper
from unips.fusion.guidance import own_norm_scale
from unips.fusion.plan import Plan
from unips.imagery.scene import Window
from unips.inference.bundle import PAPER
from unips.inference.sampler import Network

METHOD = 4  # It is raised whenever fusion gives other pixels, so that a resumed job never mixes two kinds of tile.


def _fuse_groups(window: Window, plan: Plan, network: Network) -> list[tuple[Array, Array | None]]:
    fuse_group = paper.fuse_group if network.info.family == PAPER else nano.fuse_group
    return [fuse_group(window, index, plan, network) for index in range(len(plan.statistics.groups))]


def fuse_window(window: Window, plan: Plan, network: Network) -> Array:
    """The result, [B,H,W] in the sensor's units. Missing pixels are NaN."""
    parts = [fused for fused, _ in _fuse_groups(window, plan, network)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def with_divisors(plan: Plan, window: Window, network: Network) -> Plan:
    """The plan with the divisors of BPS's gradient, which are the norms of its residual on this one `window`.

    Only that norm ties distant pixels together, so tiles that share it have no seams.
    """
    scale, mappings = np.float32(own_norm_scale(window.footprint.sum())), []
    for mapping, (_, norms) in zip(plan.mappings, _fuse_groups(window, plan, network), strict=True):
        assert norms is not None
        mappings.append(replace(mapping, divisors=norms * scale))
    return replace(plan, mappings=mappings)
