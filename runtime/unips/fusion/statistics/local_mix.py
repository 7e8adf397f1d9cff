"""Correcting a synthetic PAN from place to place.

One mix cannot suit a whole scene: the short-wave infrared follows red on soil, and the near infrared at a shore. So
what the mix leaves unexplained is regressed on the sharp bands again, in a small window around each MS pixel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Points
from unips.fusion.statistics.radiometry import mix
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.scene import MS_REACH, PAN_REACH
from unips.imagery.sources import Source, widen
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids

MOST_COMPONENTS = 4  # The regression takes at most so many principal components of the sharp bands' detail.
LEAST_POWER = 1e-3  # No component is taken to have less than this share of one band's power.
RIDGE = 0.2  # The ridge is this share of the window's own detail.
CAUTION = 0.1  # The ridge is never less than for a window with this share of the scene's detail.

# The lengths below are in MS pixels.
WINDOW = 1.3  # The regression's Gaussian window has this sigma.
HIGH_PASS = 1.0  # A blur of this sigma separates the detail that is corrected from what is kept.
MARGIN = 8  # A window is read with this margin, so that its pixels hardly depend on where it ends.


def whitening_of(moments: Points) -> Array:
    """[bands,components], from the mean products of the sharp bands' Laplacians. Each component has a power of 1."""
    spread = np.sqrt(moments.diagonal())
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    powers, axes = (each[..., -MOST_COMPONENTS:] for each in np.linalg.eigh(moments * unit * unit[:, None]))
    return (unit[:, None] * axes / np.sqrt(np.maximum(powers, LEAST_POWER))).astype(np.float32)


def _solve(system: Array) -> Array:
    """Gauss-Jordan on [n,n+1,h,w], in place, which gives [n,h,w]. The ridge makes pivoting needless."""
    for index, pivot_row in enumerate(system):
        pivot_row[index + 1 :] /= pivot_row[index]
        for other, row in enumerate(system):
            if other != index:
                row[index + 1 :] -= row[index] * pivot_row[index + 1 :]
    return system[:, -1]


def _local_weights(terms: Array, wanted: Array) -> Array:
    """Ridge regression of `wanted` [1,h,w] on `terms` [n,h,w] around each pixel: [n,h,w]."""
    count, stack = len(terms), np.concatenate([terms, wanted])
    system = np.empty((count, *stack.shape), np.float32)
    for index, term in enumerate(terms):
        system[index, index:] = blur(term * stack[index:], WINDOW)
        system[index, :index] = system[:index, index]
    diagonal = range(count), range(count)
    system[diagonal] += np.float32(RIDGE) * (system[diagonal].mean(0) + np.float32(CAUTION))
    return _solve(system)


@dataclass(frozen=True)
class LocallyMixed:
    """The PAN for one coarse `band`. `mixed` makes the scene's own mix from an image of the sharp bands, `inner`."""

    inner: Source
    mixed: Callable[[Array], Array]
    whitening: Array
    band: Source
    grids: Grids  # where the band lies on the sharp image as that is stored

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.inner.shape[1:]

    def _correction(self, sharp: Array, pan: Array, band: Array, grids: Grids) -> Array:
        seen, measured = ~np.isnan(pan), ~np.isnan(band)
        first = np.unravel_index(seen[0].argmax(), seen[0].shape)
        # One pixel's values are subtracted, so that flat ground has exactly no detail.
        stack = np.concatenate([mix(sharp - sharp[:, *first, None, None], self.whitening), pan - pan[0][first]])
        stack = fill_gaps(stack, np.broadcast_to(seen, stack.shape), PAN_REACH, 0.0)
        coarse = grids.downsample(stack)
        if not seen.all():
            measured &= grids.downsample((~seen).astype(np.float32)) < 0.05
        unexplained = fill_gaps(band - pan[0][first] - coarse[-1:], measured, MS_REACH, 0.0)
        weights = _local_weights(laplacian(coarse[:-1]) * measured, laplacian(unexplained))
        detail = stack[:-1] - grids.upsample_deconvolved(blur(coarse[:-1], HIGH_PASS))
        return np.einsum("nij,nij->ij", grids.upsample(weights), detail)

    def read(self, rows: slice, columns: slice) -> Array:
        margin = math.ceil(MARGIN * self.grids.ratio)
        tall, own_rows = widen(rows, margin, self.shape[1])
        wide, own_columns = widen(columns, margin, self.shape[2])
        (down, band_rows), (across, band_columns) = self.grids.rows.crop(tall), self.grids.columns.crop(wide)
        sharp = self.inner.read(tall, wide)
        pan = self.mixed(sharp)
        if down.coarse and across.coarse and not np.isnan(pan).all():
            band = self.band.read(band_rows, band_columns)
            pan += self._correction(sharp, pan, band, Grids(down, across, self.grids.mtf))
        return pan[:, own_rows, own_columns].copy()
