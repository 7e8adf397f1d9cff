"""How the blocks of an MS look, by which ground is told from cloud and from open water."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from unips.arrays import Array, Mask, Points, Span
from unips.fusion.registration.blocks import principal_axes, to_blocks, to_pixels, usable_blocks
from unips.fusion.registration.matching import Patch
from unips.imagery.scene import Scene, SceneWindow
from unips.imagery.sources import spread_windows
from unips.resampling.filters import blur

BRIGHTNESS, COLOUR, CONTRAST = range(3)  # These are the rows of what `appearance` gives.

LAND_COLOUR = 3.0  # No block of open water has so many times the water's median colour.
FEWEST_WATER_BLOCKS = 100  # A smaller sample cannot be told to be all water.
FEWEST_LAND_BLOCKS = 12  # A window with fewer blocks of land would not show the land's offset.
MOST_SEARCHED, SEARCHED_SIDE = 256, 64  # Land is looked for in at most so many windows, of so many MS pixels a side.


def band_levels(images: Sequence[Array]) -> Array:
    """[B,1,1]: each band's mean magnitude in some windows of the MS, which makes the bands comparable."""
    means = np.mean([np.abs(image).mean((1, 2), np.float64) for image in images], 0)
    return np.where(means > 0, means, 1).astype(np.float32)[:, None, None]


def appearance(patch: Patch, levels: Array) -> Points:
    """[3,blocks]: how each block of the MS looks.

    BRIGHTNESS is the highest value of the darkest band, which even thin cloud raises. CONTRAST is the sigma along the
    block's first principal component, and COLOUR that along all the others: a block of one material has almost none.
    """
    return patch.remembered(("appearance", levels.tobytes()), lambda: _looks(patch.ms / levels))


def _looks(ms: Array) -> Points:
    bands = to_blocks(blur(ms, 0.7)).astype(np.float64)
    centred = bands - bands.mean(2, keepdims=True)
    variances = principal_axes(centred)[0].clip(0) / bands.shape[2]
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
        return self.includes(appearance(patch, self.levels))

    def select(self, patch: Patch) -> Patch:
        """The patch, to be measured only on its ground."""
        return replace(patch, selected=to_pixels(self.blocks(patch), patch.valid.shape))


def find_land(scene: Scene, looks: Points, levels: Array) -> tuple[Span, SceneWindow] | None:
    """If all the sampled blocks have the `looks` of open water, search the scene for a window with more."""
    colour = looks[COLOUR]
    if len(colour) < FEWEST_WATER_BLOCKS or colour.max() >= LAND_COLOUR * np.median(colour):
        return None
    side = round(SEARCHED_SIDE * scene.grids.ratio)
    for span in islice(spread_windows(*scene.pan.shape[1:], side), MOST_SEARCHED):
        if (window := scene.read(*span)) is not None:
            patch = Patch.of(window)
            is_land = appearance(patch, levels)[COLOUR] > LAND_COLOUR * np.median(colour)
            if (is_land & usable_blocks(patch, np.zeros(2))).sum() >= FEWEST_LAND_BLOCKS:
                return span, window
    return None
