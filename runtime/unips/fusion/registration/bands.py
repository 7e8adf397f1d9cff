"""Finding bands that lie apart from each other, as those of a camera with a lens for each band do.

Lengths are in MS pixels.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from unips.arrays import Points
from unips.fusion.registration import blocks
from unips.fusion.registration.matching import Patch
from unips.fusion.registration.search import find_offset
from unips.imagery.scene import SceneWindow
from unips.workers import SERIAL, Workers

ENOUGH_WINDOWS = 3  # Once the measurable bands coincide in so many windows, the others are given up.
FEWEST_BLOCKS = 9  # A window with fewer blocks is not measured.
MOST_BANDS = 32
LEAST_CONTRAST = 0.05  # A band's R² at its peak must exceed its median over all offsets by this much, beyond chance.
CHANCE = 0.3  # Chance gives that much excess in one block, and less by the root of their number in more.
APART = 0.5  # Two bands that lie this far apart show coloured fringes at edges.

BandOffsets = tuple[tuple[int, float, float], ...]  # bands' indices, each with the PAN's offset from it


def _band_offsets(patch: Patch, start: Points) -> Points:
    """[2,B]: the PAN's offset from each band of one window. It is NaN for a band that does not resemble the PAN."""
    usable = blocks.usable_blocks(patch, start)
    if usable.sum() < FEWEST_BLOCKS:
        return np.full((2, len(patch.ms)), np.nan)
    # Correlation is squared block by block, since infrared rises with the PAN in some places and falls in others.
    bands = blocks.unit_length(blocks.to_blocks(patch.ms_detail(blocks.DETAIL)))
    surfaces = blocks.squared_correlations(patch, start, bands)[usable].mean(0)
    offsets, heights = blocks.find_peaks(surfaces)
    offsets += start[:, None]
    has_peak = heights - np.median(surfaces, (1, 2)) >= LEAST_CONTRAST + CHANCE / np.sqrt(usable.sum())
    for band in np.flatnonzero(~has_peak).tolist():  # perhaps it is out of reach
        far, is_sure = find_offset(patch.with_band(band))
        offsets[:, band] = far if is_sure and np.abs(far - start).max() > blocks.REACH - 1 else np.nan
    return offsets


def _spread(offsets: Points) -> float:
    """The largest distance between two of the `offsets` [2,B] that are not NaN."""
    return float(np.fmax.reduce(np.hypot(*(offsets[:, :, None] - offsets[:, None])), None, initial=0))


def find_bands_apart(
    windows: Sequence[SceneWindow], patches: Sequence[Patch], starts: Sequence[Points], workers: Workers = SERIAL
) -> BandOffsets:
    """Each measurable band's offset, if the bands lie apart throughout the scene. Otherwise, nothing.

    One window in which they all coincide settles it, since clouds and waves set bands apart only where they are.
    """

    def measure(index: int) -> Points:
        window, patch = windows[index], patches[index]
        return _band_offsets(patch if len(patch.ms) == len(window.ms) else Patch.of(window, MOST_BANDS), starts[index])

    # The first window usually settles it, so the threads take the others only as they are needed.
    batches = [
        [0],
        *(range(first, min(first + workers.count, len(windows))) for first in range(1, len(windows), workers.count)),
    ]
    measured, together = [], 0
    for offsets in chain.from_iterable(list(workers.map(measure, batch)) for batch in batches):
        known = ~np.isnan(offsets[0])
        if _spread(offsets) >= APART:
            measured.append(offsets)
        elif known.sum() >= 2:
            together += 1
            if known.all() or together == ENOUGH_WINDOWS:
                return ()
    if len(measured) < max(together + 1, len(windows) / 4):
        return ()
    typical = np.ma.median(np.ma.masked_invalid(measured), 0).filled(np.nan)
    # A band that was measured in only a few of the windows may have matched by chance.
    typical[:, (~np.isnan(measured)).sum(0)[0] < len(measured) / 2] = np.nan
    if _spread(typical) < APART:
        return ()
    step = -(-len(windows[0].ms) // MOST_BANDS)
    return tuple((step * band, y, x) for band, (y, x) in enumerate(typical.T.tolist()) if not np.isnan(y))
