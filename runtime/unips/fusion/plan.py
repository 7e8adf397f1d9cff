"""All that is settled for a scene before its first tile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.fusion.statistics.first_pass import SceneStatistics
from unips.inference.sampler import Network
from unips.options import Options


@dataclass(frozen=True)
class GroupMapping:
    """MiT's mapping of one group of bands into the latent space, and its inverse."""

    forward: Array  # T, [B,C]
    inverse: Array  # T*, [C,B]
    divisors: Array  # of BPS's gradient, [steps]; zeros where a window is to use its own norm


@dataclass(frozen=True)
class FusionPlan:
    options: Options
    steps: int  # the options', or else the model's own
    statistics: SceneStatistics
    mappings: list[GroupMapping]  # one for each group of bands, and none if the options are fast
    wanted: list[int]  # the scene's bands that the result holds, in rising order


def make_plan(
    statistics: SceneStatistics,
    options: Options,
    network: Network,
    wanted: list[int] | None = None,
    known: Sequence[tuple[Array, Array]] = (),
) -> FusionPlan:
    """Run MiT on each group's mosaic. `known` holds its results for all the groups, if it has been run already."""
    steps, mappings = int(options.steps or network.info.steps), []
    for forward, inverse in known or (network.mapping(mosaic[None]) for mosaic in statistics.mosaics):
        mappings.append(GroupMapping(forward[0], inverse[0], np.zeros(steps, np.float32)))
    wanted = wanted or sorted(band for group in statistics.groups for band in group.bands)
    return FusionPlan(options, steps, statistics, mappings, wanted)
