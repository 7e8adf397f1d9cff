"""Whether two sets of blocks move against each other, as cloud and ground do. Offsets are in MS pixels.

Relief displaces all that lies in one place alike, so its offset changes smoothly. A cloud's jumps at the cloud's edge.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Points, median_of
from unips.fusion.registration.appearance import appearance
from unips.fusion.registration.blocks import block_centres
from unips.fusion.registration.matching import Patch

FEWEST_BLOCKS = 3  # Each of the two sets needs so many blocks.
FEWEST_DISPLACED_BLOCKS = 6  # Fewer blocks of ground are not believed to have an offset of their own.
BLOCK_ERROR = 0.2  # One block's offset is uncertain by at least this much.
ALIGNED = 0.2  # A set whose blocks are typically this close to no offset was aligned by its vendor.

LEAST_MOVING_SHARE = 0.02  # Fewer blocks than this share of the ground's cannot pull the alignment.
SMALLEST_MOTION = 0.08  # Two sets lie apart if their median offsets differ by this much more than their error.
SMALLEST_SCATTER = 0.4  # They also do if one scatters this widely about the other, for parallax may have either sign.

MOST_PAIRS, BISECTIONS = 60, 4  # So many pairs of blocks are compared, each after so many bisections.
JUMP, SMALLEST_JUMP = 2.0, 0.04  # A step is a jump if it exceeds so many times the next step by the second of these.
ALIGNED_BONUS = 1.5  # The evidence counts so many times if the ground is the smaller set, and is aligned.
UNEVEN, UNEVEN_DISCOUNT = 0.1, 0.3  # If the ground scatters by the first of these, the evidence counts by the second.

Indices = NDArray[np.intp]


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
        looks, every_offset = np.hstack([appearance(patch, levels) for patch in patches]), np.hstack(offsets)
        matched = ~np.isnan(every_offset[0])
        return cls(positions[:, matched], every_offset[:, matched], looks[:, matched])

    def nearest(self, targets: Points, among: Indices | None = None) -> Indices:
        """The block that is nearest to each of the `targets` [2,N]."""
        positions = self.positions if among is None else self.positions[:, among]
        nearest = (np.square(positions).sum(0) / 2 - targets.T @ positions).argmin(1)
        return nearest if among is None else among[nearest]

    def median(self, side: Indices) -> Points:
        """A side's median offset."""
        return median_of(self.offsets.take(side, 1))

    def scatter(self, side: Indices, about: Points) -> float:
        """The median distance of a side's offsets from the offset `about`."""
        return float(median_of(np.sqrt(np.square(self.offsets.take(side, 1) - about[:, None]).sum(0))))

    def error(self, side: Indices, median: Points) -> float:
        """A generous bound on the error of a side's `median` offset."""
        return float((BLOCK_ERROR + 2 * self.scatter(side, median)) / np.sqrt(len(side)))


def lies_apart(blocks: Blocks, ground: Indices, other: Indices) -> bool:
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


def could_lie_apart(offsets: Points, lows: Indices, highs: Indices) -> Mask:
    """For each split of `offsets` [2,N] into those before `low` and from `high` on: whether `lies_apart` could hold.

    Most scenes have no such split, and this looks at all of them at once.
    """
    ranks = np.arange(offsets.shape[1])
    members = np.stack([ranks < lows[:, None], ranks >= highs[:, None]])  # [sides,splits,N]
    counts = members.sum(2, keepdims=True)

    def medians(values: Points) -> Points:
        ordered = np.sort(np.where(members, values, np.inf))
        return (np.take_along_axis(ordered, (counts - 1) // 2, 2) + np.take_along_axis(ordered, counts // 2, 2)) / 2

    down, right = medians(offsets[0]), medians(offsets[1])
    distances = np.sqrt(np.square(offsets[0] - down) + np.square(offsets[1] - right))
    errors = ((BLOCK_ERROR + 2 * medians(distances)) / np.sqrt(counts)).max(0)
    motions, scatters = np.hypot(down[0] - down[1], right[0] - right[1]), medians(distances[::-1]).max(0)
    return np.ravel((motions > SMALLEST_MOTION + errors) | (scatters > SMALLEST_SCATTER + errors))


def looks_decide(blocks: Blocks, side: Indices, other: Indices) -> bool:
    """Whether a `side`'s offset goes with its looks, so that few of the `other` blocks share it."""
    centre = blocks.median(side)
    sharing = np.hypot(*(blocks.offsets[:, other] - centre[:, None])) < min(blocks.scatter(other, centre) / 2, ALIGNED)
    return bool(sharing.sum() <= len(side) / 2)


def _steepest_steps(blocks: Blocks, along: Points, few: Indices, many: Indices) -> tuple[Indices, Indices]:
    """Pair blocks of one set with their nearest in the other, and bisect to where the offset `along` changes most."""
    firsts = few[:: -(-len(few) // MOST_PAIRS)]
    seconds = blocks.nearest(blocks.positions[:, firsts], many)
    for _ in range(BISECTIONS):
        middles = blocks.nearest((blocks.positions[:, firsts] + blocks.positions[:, seconds]) / 2)
        like_first = np.abs(along[middles] - along[firsts]) < np.abs(along[middles] - along[seconds])
        firsts, seconds = np.where(like_first, middles, firsts), np.where(like_first, seconds, middles)
    return firsts, seconds


def _next_steps(blocks: Blocks, along: Points, firsts: Indices, seconds: Indices) -> Points:
    """How much the offset changes just past each pair, on its calmer side. It is infinite with no block there."""
    steps, changes = blocks.positions[:, seconds] - blocks.positions[:, firsts], np.full(len(firsts), np.inf)
    for ends, onward in ((firsts, -steps), (seconds, steps)):
        further = blocks.nearest(blocks.positions[:, ends] + onward)
        taken, length = blocks.positions[:, further] - blocks.positions[:, ends], np.hypot(*onward)
        is_on_line = np.hypot(*(taken - onward)) < 0.45 * length
        change = np.abs(along[ends] - along[further]) * length / (np.hypot(*taken) + 1e-9)
        changes = np.where(is_on_line, np.minimum(changes, change), changes)
    return changes


def evidence_of_motion(blocks: Blocks, ground: Indices, other: Indices) -> float:
    """How surely the offset jumps between two sets: the share of jumps beyond a half, times the root of their count."""
    few, many = sorted((ground, other), key=len)
    # Only the direction of the motion is looked at. Along a wave's crest, an offset is mostly noise.
    centre = blocks.median(ground)
    motion = blocks.median(other) - centre
    along = motion @ blocks.offsets / (np.hypot(*motion) + 1e-9)

    firsts, seconds = _steepest_steps(blocks, along, few, many)
    next_steps = _next_steps(blocks, along, firsts, seconds)
    compared = np.isfinite(next_steps)
    if compared.sum() < FEWEST_BLOCKS:
        return 0
    jumps = np.abs(along[firsts] - along[seconds]) > JUMP * next_steps + SMALLEST_JUMP
    evidence = float((jumps[compared].mean() - 0.5) * np.sqrt(len(few) * compared.mean()))

    # A few blocks are seldom aligned by chance, and believing them at worst leaves the scene as it was delivered.
    if ground is few and blocks.scatter(ground, np.zeros(2)) <= ALIGNED:
        evidence *= ALIGNED_BONUS
    # Where the ground's own offset varies, a few steep steps are to be expected.
    is_uneven = blocks.scatter(ground, centre) > max(UNEVEN, blocks.scatter(other, centre) / 4)
    return evidence * UNEVEN_DISCOUNT if is_uneven else evidence
