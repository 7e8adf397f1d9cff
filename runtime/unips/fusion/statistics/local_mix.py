"""Correcting a synthetic PAN from place to place.

One mix cannot suit a whole scene: the short-wave infrared follows red on soil, and the near infrared at a shore. So
what the mix leaves unexplained is regressed on the sharp bands again, in a small window around each MS pixel.
"""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from unips.arrays import Array, Mask, Points, Span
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


def _normal_matrix(terms: Array) -> Array:
    """[n,n,h,w]: the products of the `terms` [n,h,w] around each pixel, with a ridge."""
    count = len(terms)
    normal = np.empty((count, *terms.shape), np.float32)
    for index, term in enumerate(terms):
        normal[index, index:] = blur(term * terms[index:], WINDOW)
        normal[index, :index] = normal[:index, index]
    diagonal = range(count), range(count)
    normal[diagonal] += np.float32(RIDGE) * (normal[diagonal].mean(0) + np.float32(CAUTION))
    return normal


@dataclass(frozen=True)
class _Window:
    """All that the coarse bands' corrections share in one window of the `sharp` bands."""

    sharp: Array
    whitening: Array
    grids: Grids

    @cached_property
    def seen(self) -> Mask:
        return np.asarray(~np.isnan(self.sharp).any(0, keepdims=True))

    @cached_property
    def first(self) -> tuple[np.intp, ...]:
        """A pixel whose values are subtracted, so that flat ground has exactly no detail."""
        return np.unravel_index(self.seen[0].argmax(), self.seen[0].shape)

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The components' Laplacians on the coarse grid, and their detail on the fine one."""
        components = mix(self.sharp - self.sharp[:, *self.first, None, None], self.whitening)
        components = fill_gaps(components, np.broadcast_to(self.seen, components.shape), PAN_REACH, 0.0)
        coarse = self.grids.downsample(components)
        return laplacian(coarse), components - self.grids.upsample_deconvolved(blur(coarse, HIGH_PASS))

    @cached_property
    def _whole_normal(self) -> Array:
        return _normal_matrix(self._parts[0])

    def correction(self, pan: Array, band: Array) -> Array:
        """What to add to one band's `pan`: a ridge regression, around each pixel, of what it leaves unexplained."""
        level, measured, (terms, detail) = pan[0][self.first], ~np.isnan(band), self._parts
        coarse = self.grids.downsample(fill_gaps(pan - level, self.seen, PAN_REACH, 0.0))
        if not self.seen.all():
            measured &= self.grids.downsample((~self.seen).astype(np.float32)) < 0.05
        wanted = laplacian(fill_gaps(band - level - coarse, measured, MS_REACH, 0.0))
        terms, normal = (terms, self._whole_normal) if measured.all() else (terms * measured, None)
        normal = _normal_matrix(terms) if normal is None else normal
        weights = _solve(np.concatenate([normal, blur(terms * wanted, WINDOW)[:, None]], 1))
        return np.einsum("nij,nij->ij", self.grids.upsample(weights), detail)


class SharpBands:
    """What synthetic PANs are mixed from. A tile's PANs are read in turn, so each thread keeps its last window."""

    def __init__(self, source: Source, whitening: Array) -> None:
        self.source, self.whitening, self._last = source, whitening, threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return SharpBands, (self.source, self.whitening)

    def window(self, span: Span, grids: Grids) -> _Window:
        last = self._last
        if getattr(last, "span", None) != span:
            last.window, last.span = _Window(self.source.read(*span), self.whitening, grids), span
        elif last.window.grids != grids:
            last.window = _Window(last.window.sharp, self.whitening, grids)
        window: _Window = last.window
        return window


@dataclass(frozen=True)
class LocallyMixed:
    """The PAN for one coarse `band`. `mixed` makes the scene's own mix from an image of the `sharp` bands."""

    sharp: SharpBands
    mixed: Callable[[Array], Array]
    band: Source
    grids: Grids  # This is where the band lies on the sharp image as that is stored.

    @property
    def inner(self) -> Source:
        return self.sharp.source

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.inner.shape[1:]

    def read(self, rows: slice, columns: slice) -> Array:
        margin = math.ceil(MARGIN * self.grids.ratio)
        tall, own_rows = widen(rows, margin, self.shape[1])
        wide, own_columns = widen(columns, margin, self.shape[2])
        (down, band_rows), (across, band_columns) = self.grids.rows.crop(tall), self.grids.columns.crop(wide)
        window = self.sharp.window((tall, wide), Grids(down, across, self.grids.mtf))
        pan = self.mixed(window.sharp)
        if down.coarse and across.coarse and not np.isnan(pan).all():
            pan += window.correction(pan, self.band.read(band_rows, band_columns))
        return pan[:, own_rows, own_columns].copy()
