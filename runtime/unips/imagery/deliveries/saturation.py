"""Keeping saturation flags out of fusion.

Sentinel-2 writes 65535, several times any real value, in place of a saturated pixel. Fused as a measurement, it would
ring far into its neighbours.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.imagery.labels import Label
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.sources import Source, widen

REACH = 8  # Flags that lie more pixels than this from any measurement stay missing.


@dataclass(frozen=True)
class _Unflagged:
    inner: Source
    flags: Array  # [B,1,1], and NaN for a band that has none
    interpolate: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def read(self, rows: slice, columns: slice) -> Array:
        image = self.inner.read(rows, columns)
        flagged = image == self.flags
        if flagged.any():
            image[flagged] = self._interpolated(rows, columns)[flagged] if self.interpolate else np.nan
        return image

    def _interpolated(self, rows: slice, columns: slice) -> Array:
        """The window with its flags and gaps filled. It is read with a margin, so that tiles agree where they meet."""
        wide_rows, inner_rows = widen(rows, REACH, self.shape[1])
        wide_columns, inner_columns = widen(columns, REACH, self.shape[2])
        image = self.inner.read(wide_rows, wide_columns)
        measured = (image != self.flags) & ~np.isnan(image)
        filled = fill_gaps(image, measured, REACH, 0)
        filled[filled == 0] = np.nan  # out of reach
        return filled[:, inner_rows, inner_columns]


def without_flags(source: Source, labels: Sequence[Label], interpolate: bool = False) -> Source:
    """The source with its flagged pixels missing.

    A sharp image should `interpolate` them instead: it only lends its detail, and a gap in it is a gap in every band.
    """
    if all(label.saturation_flag is None for label in labels):
        return source
    flags = np.array([label.saturation_flag for label in labels], np.float32)
    return _Unflagged(source, flags[:, None, None], interpolate)
