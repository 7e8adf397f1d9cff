"""Telling still ground from clouds and waves, which move between the PAN's exposure and the MS's.

Their offset goes with how they look. So the blocks are split at several thresholds of brightness and of colour, and
where the two sides of a split move against each other, only one side is kept as ground.
"""

from collections.abc import Iterator

import numpy as np

from unips.arrays import Array, Points, median_of
from unips.fusion.registration.appearance import BRIGHTNESS, COLOUR, CONTRAST, Ground
from unips.fusion.registration.motion import (
    ALIGNED,
    FEWEST_BLOCKS,
    FEWEST_DISPLACED_BLOCKS,
    Blocks,
    Indices,
    could_lie_apart,
    evidence_of_motion,
    lies_apart,
    looks_decide,
)

MOST_SPLITS = 3  # A scene may have both sea and cloud, so it is split up to so many times.
MOST_SCREENED = 1000  # With more blocks, trying the splits one by one is quicker than screening them all first.
LEAST_EVIDENCE = 0.65  # A split needs this much. Three pairs reach it if all jump, and 16 if two thirds do.
LAND_OVER_WATER = 2.5  # The brighter side is land beside water if its colour is so many times more varied.
SMALLEST_GROUND_OFFSET = 0.03  # What moves biases the blocks beside it, so an offset must exceed its error by this.


def _is_ground(blocks: Blocks, side: Indices, other: Indices) -> bool:
    """Whether `side` is the ground, supposing that it and the `other` move against each other."""
    own_offset, other_offset = (blocks.scatter(each, np.zeros(2)) for each in (side, other))
    if min(own_offset, other_offset) < min(ALIGNED, max(own_offset, other_offset) / 2):
        return own_offset < other_offset

    # Cloud is brighter than the ground. So is land beside water, but water is all of one colour.
    darker, brighter = sorted((side, other), key=lambda each: float(median_of(blocks.looks[BRIGHTNESS, each])))
    variety = blocks.looks[COLOUR] ** 2 / (np.abs(blocks.looks[BRIGHTNESS]) * blocks.looks[CONTRAST] + 1e-30)
    is_coast = median_of(variety[brighter]) > LAND_OVER_WATER * median_of(variety[darker])
    return side is (brighter if is_coast else darker)


def _splits(count: int) -> Iterator[tuple[int, int]]:
    """Ways to split `count` sorted blocks: into those before one rank, and those from a second rank on.

    The ranks are closest at both ends, for an island may be a very small part of a scene. The blocks between the two
    are left out, since thin cloud or a shore mixes both kinds.
    """
    from_end = np.geomspace(FEWEST_BLOCKS, count / 2, round(1.5 * np.log2(count / FEWEST_BLOCKS))).astype(int)
    ranks = np.unique([*from_end, *(count - from_end)]).tolist()
    for gap in (1, 3):
        yield from zip(ranks, ranks[gap:], strict=False)


def _narrow(ground: Ground, blocks: Blocks) -> Ground | None:
    """Narrow the `ground` at the split with the most evidence of motion. None if no split has enough."""
    kept, best, most = np.flatnonzero(ground.includes(blocks.looks)), None, LEAST_EVIDENCE
    excluded = np.flatnonzero(~ground.includes(blocks.looks))
    if len(kept) < 2 * FEWEST_BLOCKS:
        return None
    for feature in (BRIGHTNESS, COLOUR):
        ranked = kept[np.argsort(blocks.looks[feature, kept], kind="stable")]
        values = blocks.looks[feature, ranked]
        splits = np.array(list(_splits(len(ranked))), np.intp).reshape(-1, 2)
        if len(ranked) <= MOST_SCREENED:
            splits = splits[could_lie_apart(blocks.offsets[:, ranked], *splits.T)]
        for low, high in splits.tolist():
            below, above = np.sort(ranked[:low]), np.sort(ranked[high:])
            still, moving = (below, above) if _is_ground(blocks, below, above) else (above, below)
            if values[low - 1] == values[high] or not lies_apart(blocks, still, moving):
                continue
            if not (looks_decide(blocks, still, np.append(moving, excluded)) and looks_decide(blocks, moving, still)):
                continue
            if (evidence := evidence_of_motion(blocks, still, moving)) > most:
                lowest, highest = ground.lowest.copy(), ground.highest.copy()
                if still is below:
                    highest[feature] = values[low - 1]
                else:
                    lowest[feature] = values[high]
                best, most = Ground(ground.levels, lowest, highest), evidence
    return best


def find_ground(blocks: Blocks, levels: Array) -> Ground | None:
    """How the ground looks, or None if nothing of any size moves against it."""
    ground = everything = Ground(levels, np.full((3, 1), -np.inf), np.full((3, 1), np.inf))
    for _ in range(MOST_SPLITS):
        if (narrower := _narrow(ground, blocks)) is None:
            break
        ground = narrower
    return None if ground is everything else ground


def ground_offset(blocks: Blocks, ground: Ground) -> Points:
    """The offset of the ground's blocks, or none if it is within their error."""
    kept = np.flatnonzero(ground.includes(blocks.looks))
    if len(kept) < FEWEST_DISPLACED_BLOCKS:
        return np.zeros(2)
    offset = blocks.median(kept)
    return offset if np.hypot(*offset) > blocks.error(kept, offset) + SMALLEST_GROUND_OFFSET else np.zeros(2)
