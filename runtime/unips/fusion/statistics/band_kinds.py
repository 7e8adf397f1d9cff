"""Finding the bands that would spoil the others if they were measured or fused with them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from unips.arrays import Array, Points
from unips.imagery.nodata.gap_filling import erode

MOST_VALUES = 500_000  # Windows are looked at until they hold about so many values.
FEWEST_PIXELS = 256  # With fewer, no band is set apart.
GAP_MARGIN = 2  # A pixel is intact if no gap is within so many pixels of it.
LEAST_INTACT = 0.8  # A band has gaps of its own if it has less than this share of the best band's intact pixels.
# Noise has a correlation between neighbours below the first of these. It is set apart if some band is above the second.
NOISE_CORRELATION, GROUND_CORRELATION = 0.25, 0.6
# Flags equal their neighbour more often than the first of these. So may dark 8-bit ground, but then either every band
# does so more often than the second, or the band has more values than MOST_FLAG_VALUES.
FLAGS_EQUAL, GROUND_EQUAL, MOST_FLAG_VALUES = 0.7, 0.4, 16


@dataclass(frozen=True)
class BandKinds:
    """The indices of a scene's bands, by their kind. There is always a sound one."""

    sound: list[int]
    gappy: list[int] = field(default_factory=list)  # They lack pixels that the sound ones have.
    groundless: list[int] = field(default_factory=list)  # They hold flags, or only noise.


def _sums(ms: Array) -> Points:
    """[6,B]: intact pixels; pairs of neighbours, equal pairs, and squared differences; pixels, and their squares."""
    valid, steps, centred = ~np.isnan(ms), np.diff(ms).astype(np.float64), ms.astype(np.float64)
    is_whole, counts = valid.all(), np.count_nonzero(valid, (1, 2))
    intact = [np.count_nonzero(erode(band, GAP_MARGIN)) for band in (valid[:1] if is_whole else valid)]
    pairs, equal = np.count_nonzero(~np.isnan(steps), (1, 2)), np.count_nonzero(steps == 0, (1, 2))
    if not is_whole:
        steps, centred = np.nan_to_num(steps), np.where(valid, centred, 0)
    centred -= (centred.sum((1, 2)) / np.maximum(counts, 1))[:, None, None]
    if not is_whole:
        centred *= valid
    steps_squared, squares = (np.einsum("bij,bij->b", each, each) for each in (steps, centred))
    return np.array([np.broadcast_to(intact, len(ms)), pairs, equal, steps_squared, counts, squares], np.float64)


def _count_values(images: Sequence[Array], band: int) -> int:
    return len(np.unique(np.concatenate([image[band].ravel() for image in images])))


def sort_bands(images: Sequence[Array]) -> BandKinds:
    """Sort the bands by these windows [B,h,w] of the MS as it was delivered."""
    step = -(-sum(image.size for image in images) // MOST_VALUES)
    intact, pairs, equal, steps, counts, squares = np.sum([_sums(image) for image in images[::step]], 0)
    varies = steps > 0  # A constant or empty band touches no other.
    if counts.max() < FEWEST_PIXELS or not varies.any():
        return BandKinds(list(range(len(counts))))
    correlation, sameness = np.ones_like(steps), equal / np.maximum(pairs, 1)
    correlation[varies] = 1 - (steps[varies] / pairs[varies]) / (2 * squares[varies] / counts[varies])
    flags = varies & (sameness > FLAGS_EQUAL)
    if flags.any() and sameness[varies].min() >= GROUND_EQUAL:
        few = np.array([_count_values(images[::step], band) <= MOST_FLAG_VALUES for band in range(len(flags))])
        flags &= few & (varies & ~few).any()
    noise = (correlation < NOISE_CORRELATION) & (correlation[varies & ~flags].max() > GROUND_CORRELATION)
    groundless = flags | noise
    gappy = ~groundless & (counts > 0) & (intact < LEAST_INTACT * intact[varies & ~groundless].max())
    return BandKinds(*(np.flatnonzero(kind).tolist() for kind in (~groundless & ~gappy, gappy, groundless)))
