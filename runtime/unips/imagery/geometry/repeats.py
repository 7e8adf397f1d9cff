"""Finding the true grid of an MS that was enlarged by repeating its pixels."""

import logging
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.errors import warn
from unips.imagery.sources import Source, spread_windows
from unips.limits import MAX_RATIO
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids

WINDOWS, SIDE = 8, 96  # At most so many windows are sampled, of so many MS pixels a side.
FEWEST_CHANGES = 8  # A window tells nothing unless its pixels change at so many places along each axis.
# Ground changes along at least the first of these shares of a line. With repeats, lines that change nowhere make up at
# least the second of those that lie between two such lines.
CHANGING_SHARE, REPEATED_SHARE = 0.3, 0.15

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Repeat:
    """Along one axis, each true pixel fills `count` stored ones, and one of them starts at the index `phase`."""

    count: int
    phase: int

    @property
    def first(self) -> int:
        """Where the first true pixel starts, which may be before the image does."""
        return -(-self.phase % self.count)

    def stored(self, span: slice, size: int) -> NDArray[np.intp]:
        """One stored index for each true pixel of the span."""
        return (self.first + self.count * np.arange(span.start, span.stop)).clip(0, size - 1)

    def true_axis(self, axis: Axis) -> Axis:
        coarse = -(-(axis.coarse - self.first) // self.count)
        return Axis(axis.fine, coarse, axis.ratio * self.count, axis.origin + self.first * axis.ratio)


@dataclass(frozen=True)
class _Thinned:
    """Another source, with only one of each square of repeated pixels."""

    inner: Source
    down: _Repeat
    across: _Repeat
    shape: tuple[int, int, int]

    def read(self, rows: slice, columns: slice) -> Array:
        ys, xs = self.down.stored(rows, self.inner.shape[1]), self.across.stored(columns, self.inner.shape[2])
        image = self.inner.read(slice(int(ys[0]), int(ys[-1]) + 1), slice(int(xs[0]), int(xs[-1]) + 1))
        return image.take(ys - ys[0], 1).take(xs - xs[0], 2)


def _changes(image: Array) -> NDArray[np.intp] | None:
    """The columns of [B,h,w] that differ from the one before. None if they are too few, or the ground is too flat."""
    shares = (np.abs(np.diff(image)) > 0).any(0).mean(0)
    changes = np.flatnonzero(shares) + 1
    return changes if len(changes) >= FEWEST_CHANGES and np.median(shares[changes - 1]) >= CHANGING_SHARE else None


def _repeated_share(changes: NDArray[np.intp]) -> float:
    """The share of the columns that repeat the one before, leaving out flat ground and gaps, whose runs are long."""
    runs = np.diff(changes)
    runs = runs[runs <= np.median(runs) + 1]
    return float(1 - len(runs) / runs.sum())


def on_true_grid(ms: Source, grids: Grids, name: str) -> tuple[Source, Grids]:
    """The MS without its repeated pixels, and the grids for that. An ordinary MS is known by its first window."""
    found = []
    for span in islice(spread_windows(*ms.shape[1:], SIDE), WINDOWS):
        image = ms.read(*span)
        down, across = _changes(image.swapaxes(1, 2)), _changes(image)
        if down is None or across is None:
            continue
        if min(_repeated_share(down), _repeated_share(across)) < REPEATED_SHARE:
            return ms, grids
        found.append((down + span[0].start, across + span[1].start))
    if not found:
        return ms, grids

    places = map(np.concatenate, zip(*found, strict=True))
    repeats = [_Repeat(int(np.gcd.reduce(each - each[0])), int(each[0])) for each in places]
    rows, columns = (repeat.true_axis(axis) for repeat, axis in zip(repeats, (grids.rows, grids.columns), strict=True))
    if min(repeat.count for repeat in repeats) == 1 or max(rows.ratio, columns.ratio) > MAX_RATIO:
        warn(
            f"{name} was enlarged by repeating its pixels, and its true grid cannot be used, so the result will be "
            "blocky: give the MS at its native resolution"
        )
        return ms, grids
    log.info("%s repeats each pixel %d×%d times: using its true grid", name, repeats[1].count, repeats[0].count)
    thinned = _Thinned(ms, repeats[0], repeats[1], (ms.shape[0], rows.coarse, columns.coarse))
    return thinned, replace(grids, rows=rows, columns=columns)
