"""Telling still ground from clouds and waves, which move between the PAN's exposure and the MS's.

Relief displaces all that lies in one place alike, however it looks. Clouds and waves have an offset that goes with how
they look: it jumps between neighbouring blocks that differ in brightness or in colour. So the blocks are split at
several thresholds of each, and where the offset jumps across a split, only one side of it is kept as ground.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Points, Span
from unips.fusion.registration.blocks import block_centres, to_blocks, to_pixels, usable_blocks
from unips.fusion.registration.matching import Patch
from unips.imagery.scene import Scene, SceneWindow
from unips.imagery.sources import spread_windows
from unips.resampling.filters import blur

# The rows of what `appearance` gives.
BRIGHTNESS, COLOUR, CONTRAST = range(3)

FEWEST_BLOCKS = 3  # on each side of a split
FEWEST_DISPLACED_BLOCKS = 6  # from which ground is believed to have an offset of its own
MOST_PAIRS = 60  # of blocks that are compared across a split
BISECTIONS = 4
MOST_SPLITS = 3  # one after another, for a scene may have both sea and cloud
JUMP = 2.0  # times the next step, from which the step across a split is a jump
LEAST_JUMPS = 0.5  # the share of the pairs across a split that must jump
LEAST_EVIDENCE = 0.65  # which three pairs reach if they all jump, and 16 if two thirds do
ALIGNED_BONUS, UNEVEN_DISCOUNT = 1.5, 0.3  # factors on the evidence
LEAST_MOVING_SHARE = 0.02  # of the ground's blocks. Fewer cannot pull the alignment
LAND_OVER_WATER = 2.5  # how many times more varied its colour must be, for the brighter side to be the ground

LAND_COLOUR = 3.0  # times the median colour of open water, which no block of water reaches
FEWEST_WATER_BLOCKS = 100  # from which a sample can be told to be all water
MOST_SEARCHED = 256  # windows that are read in search of land

# In MS pixels.
SEARCHED_SIDE = 64  # of each window that is read in search of land
SMALLEST_JUMP = 0.04  # beyond JUMP times the next step
UNEVEN = 0.1  # the scatter from which the ground has no single offset
SMALLEST_MOTION = 0.08  # between the two sides' median offsets, beyond their error
SMALLEST_GROUND_OFFSET = 0.03  # beyond its error, since what moves biases the blocks beside it
BLOCK_ERROR = 0.2  # of one block's offset, at least
SMALLEST_SCATTER = 0.4  # of one side about the other's median, which counts too: cloud parallax may have either sign
ALIGNED = 0.2  # a side whose blocks are typically this close to no offset was aligned by its vendor

Indices = NDArray[np.intp]


def _median(values: Points) -> Points:
    """The median along the last axis. Thousands are taken, and `np.median` is several times slower."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def band_levels(images: Sequence[Array]) -> Array:
    """[B,1,1]: each band's mean magnitude in some windows of the MS, which makes the bands comparable."""
    means = np.mean([np.abs(image).mean((1, 2), np.float64) for image in images], 0)
    return np.where(means > 0, means, 1).astype(np.float32)[:, None, None]


def appearance(ms: Array, levels: Array) -> Points:
    """[3,blocks]: how each block of the MS looks.

    BRIGHTNESS is the highest value of the darkest band, which even thin cloud raises. CONTRAST is the sigma along the
    block's first principal component, and COLOUR that along all the others: a block of one material has almost none.
    """
    bands = to_blocks(blur(ms / levels, 0.7)).astype(np.float64)
    centred = bands - bands.mean(2, keepdims=True)
    variances = np.linalg.eigvalsh(centred @ centred.swapaxes(1, 2) / bands.shape[2]).clip(0)
    return np.stack([bands.min(1).max(1), np.sqrt(variances[:, :-1].sum(1)), np.sqrt(variances[:, -1])])


@dataclass(frozen=True)
class Ground:
    """How a scene's still ground looks: its `appearance` under these `levels` is from `lowest` to `highest`, [3,1]."""

    levels: Array
    lowest: Points
    highest: Points

    def includes(self, looks: Points) -> Mask:
        """Which blocks of this appearance are ground."""
        return np.asarray(((looks >= self.lowest) & (looks <= self.highest)).all(0))

    def blocks(self, patch: Patch) -> Mask:
        """Which blocks of the patch are ground."""
        return self.includes(appearance(patch.ms, self.levels))

    def select(self, patch: Patch) -> Patch:
        """The patch, to be measured only on its ground."""
        return replace(patch, selected=to_pixels(self.blocks(patch), patch.valid.shape))


@dataclass(frozen=True)
class Blocks:
    """A scene's matched blocks: their `positions` [2,N] in PAN pixels, `offsets` [2,N], and appearance [3,N]."""

    positions: Points
    offsets: Points
    looks: Points

    @classmethod
    def of(cls, patches: Sequence[Patch], corners: Points, offsets: Sequence[Points], levels: Array) -> "Blocks":
        """From patches, their `corners` [windows,2] in the scene, and their `offsets` from `match_blocks`."""
        positions = np.hstack([block_centres(patch) + at[:, None] for patch, at in zip(patches, corners, strict=True)])
        looks, every_offset = np.hstack([appearance(patch.ms, levels) for patch in patches]), np.hstack(offsets)
        matched = ~np.isnan(every_offset[0])
        return cls(positions[:, matched], every_offset[:, matched], looks[:, matched])

    def nearest(self, targets: Points, among: Indices | None = None) -> Indices:
        """The block that is nearest to each of the `targets` [2,N]."""
        positions = self.positions if among is None else self.positions[:, among]
        nearest = (np.square(positions).sum(0) / 2 - targets.T @ positions).argmin(1)
        return nearest if among is None else among[nearest]

    def median(self, side: Indices) -> Points:
        """A side's median offset."""
        return _median(self.offsets.take(side, 1))

    def scatter(self, side: Indices, about: Points) -> float:
        """The median distance of a side's offsets from the offset `about`."""
        return float(_median(np.sqrt(np.square(self.offsets.take(side, 1) - about[:, None]).sum(0))))

    def error(self, side: Indices, median: Points) -> float:
        """A generous bound on the error of a side's `median` offset."""
        return float((BLOCK_ERROR + 2 * self.scatter(side, median)) / np.sqrt(len(side)))


def _lies_apart(blocks: Blocks, ground: Indices, other: Indices) -> bool:
    """Whether the `other` blocks' offsets differ from the `ground`'s by more than their error."""
    if len(other) < LEAST_MOVING_SHARE * len(ground):
        return False
    centre = blocks.median(ground)
    if len(ground) < FEWEST_DISPLACED_BLOCKS and blocks.scatter(ground, np.zeros(2)) > ALIGNED:
        return False
    other_centre = blocks.median(other)
    error = max(blocks.error(ground, centre), blocks.error(other, other_centre))
    motion = np.hypot(*(other_centre - centre))
    return motion > SMALLEST_MOTION + error or blocks.scatter(other, centre) > SMALLEST_SCATTER + error


def _looks_decide(blocks: Blocks, side: Indices, other: Indices) -> bool:
    """Whether a `side`'s offset goes with its looks, so that few of the `other` blocks share it."""
    centre = blocks.median(side)
    sharing = np.hypot(*(blocks.offsets[:, other] - centre[:, None])) < min(blocks.scatter(other, centre) / 2, ALIGNED)
    return bool(sharing.sum() <= len(side) / 2)


def _evidence_of_motion(blocks: Blocks, ground: Indices, other: Indices) -> float:
    """How surely the offset jumps between the two sides of a split, and does not just vary from place to place.

    Blocks are paired with their nearest on the other side, and bisection finds the steepest step between each pair.
    That is compared with the next step along the line: a smooth field changes as much there, and a cloud's does not.
    """
    few, many = sorted((ground, other), key=len)
    # Only the direction of the motion is looked at. Along a wave's crest, an offset is mostly noise.
    centre = blocks.median(ground)
    motion = blocks.median(other) - centre
    along = motion @ blocks.offsets / (np.hypot(*motion) + 1e-9)

    firsts = few[:: -(-len(few) // MOST_PAIRS)]
    seconds = blocks.nearest(blocks.positions[:, firsts], many)
    for _ in range(BISECTIONS):
        middles = blocks.nearest((blocks.positions[:, firsts] + blocks.positions[:, seconds]) / 2)
        like_first = np.abs(along[middles] - along[firsts]) < np.abs(along[middles] - along[seconds])
        firsts, seconds = np.where(like_first, middles, firsts), np.where(like_first, seconds, middles)

    steps, next_step = blocks.positions[:, seconds] - blocks.positions[:, firsts], np.full(len(firsts), np.inf)
    for ends, onward in ((firsts, -steps), (seconds, steps)):
        further = blocks.nearest(blocks.positions[:, ends] + onward)
        taken, length = blocks.positions[:, further] - blocks.positions[:, ends], np.hypot(*onward)
        on_line = np.hypot(*(taken - onward)) < 0.45 * length  # or the line has left the matched blocks
        change = np.abs(along[ends] - along[further]) * length / (np.hypot(*taken) + 1e-9)
        next_step = np.where(on_line, np.minimum(next_step, change), next_step)
    compared = np.isfinite(next_step)
    if compared.sum() < FEWEST_BLOCKS:
        return 0
    jumps = np.abs(along[firsts] - along[seconds]) > JUMP * next_step + SMALLEST_JUMP
    evidence = float((jumps[compared].mean() - LEAST_JUMPS) * np.sqrt(len(few) * compared.mean()))

    # A few blocks are seldom aligned by chance, and believing them at worst leaves the scene as it was delivered.
    if ground is few and blocks.scatter(ground, np.zeros(2)) <= ALIGNED:
        evidence *= ALIGNED_BONUS
    # Where the ground's own offset varies, a few steep steps are to be expected.
    is_uneven = blocks.scatter(ground, centre) > max(UNEVEN, blocks.scatter(other, centre) / 4)
    return evidence * UNEVEN_DISCOUNT if is_uneven else evidence


def _is_ground(blocks: Blocks, side: Indices, other: Indices) -> bool:
    """Whether `side` is the ground, supposing that it and the `other` move against each other."""
    own_offset, other_offset = (blocks.scatter(each, np.zeros(2)) for each in (side, other))
    if min(own_offset, other_offset) < min(ALIGNED, max(own_offset, other_offset) / 2):
        return own_offset < other_offset

    # Cloud is brighter than the ground. So is land beside water, but water is all of one colour.
    darker, brighter = sorted((side, other), key=lambda each: float(_median(blocks.looks[BRIGHTNESS, each])))
    variety = blocks.looks[COLOUR] ** 2 / (np.abs(blocks.looks[BRIGHTNESS]) * blocks.looks[CONTRAST] + 1e-30)
    is_coast = _median(variety[brighter]) > LAND_OVER_WATER * _median(variety[darker])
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
        for low, high in _splits(len(ranked)):
            below, above = np.sort(ranked[:low]), np.sort(ranked[high:])
            still, moving = (below, above) if _is_ground(blocks, below, above) else (above, below)
            if values[low - 1] == values[high] or not _lies_apart(blocks, still, moving):
                continue
            if not (_looks_decide(blocks, still, np.append(moving, excluded)) and _looks_decide(blocks, moving, still)):
                continue
            if (evidence := _evidence_of_motion(blocks, still, moving)) > most:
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


def find_land(scene: Scene, blocks: Blocks, levels: Array) -> tuple[Span, SceneWindow] | None:
    """If all the sampled `blocks` look like open water, search the scene for a window that has something else."""
    colour = blocks.looks[COLOUR]
    if len(colour) < FEWEST_WATER_BLOCKS or colour.max() >= LAND_COLOUR * np.median(colour):
        return None
    side = round(SEARCHED_SIDE * scene.grids.ratio)
    for span in islice(spread_windows(*scene.pan.shape[1:], side), MOST_SEARCHED):
        if (window := scene.read(*span)) is not None:
            patch = Patch.of(window)
            is_land = appearance(patch.ms, levels)[COLOUR] > LAND_COLOUR * np.median(colour)
            if (is_land & usable_blocks(patch, np.zeros(2))).sum() >= 2 * FEWEST_DISPLACED_BLOCKS:
                return span, window
    return None
