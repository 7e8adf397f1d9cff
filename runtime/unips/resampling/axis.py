"""How the MS's pixels lie on the PAN's, along one axis."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Mask, Points


@dataclass(frozen=True)
class Axis:
    """How `coarse` MS pixels lie along `fine` PAN pixels.

    An MS pixel is `ratio` PAN pixels wide, and the first one's leading edge is at `origin`.
    """

    fine: int
    coarse: int
    ratio: float
    origin: float = 0.0

    def centres(self) -> Points:
        """Each MS pixel's centre, as a PAN index."""
        return self.origin + (np.arange(self.coarse) + 0.5) * self.ratio - 0.5

    def positions(self) -> Points:
        """Each PAN pixel's centre, as an MS index."""
        return self.to_coarse(np.arange(self.fine, dtype=np.float64))

    def to_coarse(self, fine: Points) -> Points:
        """PAN indices → MS indices."""
        return (fine + 0.5 - self.origin) / self.ratio - 0.5

    def nearest(self) -> NDArray[np.intp]:
        """For each PAN pixel, the MS pixel that holds its centre, or else the closest."""
        return np.floor(self.positions() + 0.5 + 1e-6).astype(np.intp).clip(0, self.coarse - 1)

    def covered(self) -> Mask:
        """Which MS pixels have their centre on the PAN."""
        return np.abs(self.centres() - (self.fine - 1) / 2) <= self.fine / 2 + 1e-6

    def reached(self) -> Mask:
        """Which PAN pixels lie on the MS. An MS that ends up to one of its pixels early is extended to cover them."""
        positions = self.positions()
        return ((positions >= -0.5) | (positions[0] >= -1.5)) & (
            (positions <= self.coarse - 0.5) | (positions[-1] <= self.coarse + 0.5)
        )

    def crop(self, span: slice) -> tuple["Axis", slice]:
        """This axis within a span of PAN pixels, and the MS pixels that touch the span."""
        first = math.floor((span.start - self.origin) / self.ratio + 1e-6)
        last = math.ceil((span.stop - self.origin) / self.ratio - 1e-6)
        first, last = (min(max(index, 0), self.coarse) for index in (first, last))
        origin = round(self.origin + first * self.ratio - span.start, 9)
        return Axis(span.stop - span.start, last - first, self.ratio, origin), slice(first, last)
