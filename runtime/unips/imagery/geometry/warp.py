"""Moving an image on its own grid: by one shift, or by a shift that drifts across it."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Points
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.sources import Source, widen
from unips.resampling.banded import Banded, apply
from unips.resampling.filters import LOBES, SHIFT_LOBES, kernel_matrix, lanczos, shift_matrix

Offset = tuple[float, float]  # down and right, in the image's own pixels
PHASES = 1024  # a position is rounded to this part of a pixel, so that its weights come from a table
CHUNK = 8192  # pixels sampled at once, whose taps then stay in the cache
FINENESS = 4  # with it, `remap` is within 1.5% of Lanczos up to half the Nyquist frequency
STRIP = 32  # rows bent at once
MARGIN_STEP = 8  # so that windows have few sizes, and share their matrices


def _lanczos_table() -> Array:
    """[taps,phases]: the weight of each neighbour, for each fraction of a pixel."""
    weights = lanczos(np.arange(1 - LOBES, LOBES + 1)[:, None] - np.arange(PHASES) / PHASES)
    return (weights / weights.sum(0)).astype(np.float32)


_WEIGHTS = _lanczos_table()


def sample_at(image: Array, rows: Points, columns: Points) -> Array:
    """[B,h,w] at any positions, by Lanczos. Past an edge, the edge goes on."""
    padded = np.pad(image, ((0, 0), (LOBES, LOBES), (LOBES, LOBES)), "edge")
    stride, flat = padded.shape[2], padded.reshape(len(image), -1)

    def split(positions: Points, size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        return np.divmod(np.rint(positions.ravel().clip(0, size - 1) * PHASES).astype(np.intp), PHASES)

    (top, down), (left, across) = split(rows, image.shape[1]), split(columns, image.shape[2])
    corners = (top + 1) * stride + left + 1  # of each position's square of taps
    taps = np.arange(2 * LOBES)
    result = np.empty((len(image), rows.size), np.float32)
    for start in range(0, rows.size, CHUNK):
        part = slice(start, start + CHUNK)
        lines, across_weights = corners[part] + taps[:, None], _WEIGHTS[:, across[part]]
        # Summed as differences from one tap, so that a constant band stays exactly constant.
        level = flat.take(corners[part] + (LOBES - 1) * (stride + 1), 1)
        change = np.zeros_like(level)
        for tap, weights in zip(taps, _WEIGHTS[:, down[part]], strict=True):
            line = flat[:, tap * stride :].take(lines, 1)
            line -= level[:, None]
            change += weights * np.einsum("btn,tn->bn", line, across_weights)
        result[:, part] = level + change
    return result.reshape(len(image), *rows.shape)


@lru_cache(maxsize=16)
def _refining(size: int) -> Banded:
    """Lanczos onto a grid FINENESS times as fine, sharpened by as much as linear interpolation there will blur."""

    def kernel(distances: Points) -> Points:
        neighbours = lanczos(distances - 1 / FINENESS) + lanczos(distances + 1 / FINENESS)
        return (14 * lanczos(distances) - neighbours) / 12

    positions = np.arange(FINENESS * (size - 1) + 2) / FINENESS
    return Banded(kernel_matrix(positions, size, LOBES + 1, kernel))


def _fine_places(positions: Array, size: int) -> tuple[Array, Array]:
    """The sample before each position on the fine grid, and how far past it the position lies."""
    fine = positions.clip(0, size - 1) * np.float32(FINENESS)
    before = np.floor(fine)
    return before, fine - before


def remap(image: Array, rows: Array, columns: Array) -> Array:
    """`sample_at`, several times as fast, for positions [H,W] whose rows nearly follow the image's own.

    Matrix products refine the image, which leaves only four neighbours to gather for each pixel, and not 64.
    """
    bands, height, width = image.shape
    level = image[:, :1, :1]  # so that a constant band stays exactly constant
    wide, down = _refining(width).horizontally(image - level), _refining(height)
    stride, result = wide.shape[2], np.empty((bands, *rows.shape), np.float32)
    for start in range(0, len(rows), STRIP):
        strip = slice(start, start + STRIP)
        (top, lower), (left, further) = _fine_places(rows[strip], height), _fine_places(columns[strip], width)
        first, last = int(top.min()), int(top.max()) + 2
        fine = down.vertically(wide, slice(first, last)).reshape(bands, -1)
        corners = (top - first).astype(np.intp) * stride + left.astype(np.intp)
        for band, values in enumerate(fine):
            a, b, c, d = (values[offset:].take(corners, mode="wrap") for offset in (0, 1, stride, stride + 1))
            a += further * (b - a)
            c += further * (d - c)
            result[band, strip] = a + lower * (c - a)
    result += level
    return result


def _between(nodes: Points, positions: Points) -> tuple[slice, Array]:
    """The nodes that these rising positions lie among, and the matrix that interpolates them linearly."""
    places = np.interp(positions, nodes, np.arange(len(nodes)))
    used = slice(math.floor(places[0]), math.ceil(places[-1]) + 1)
    return used, (1 - np.abs(places[:, None] - np.arange(used.start, used.stop))).clip(0).astype(np.float32)


@dataclass(frozen=True)
class DisplacementField:
    """Shifts [2,m,n] at the nodes of a lattice, which lie at these `rows` and `columns` of the image."""

    offsets: Array
    rows: Points
    columns: Points

    def at(self, rows: Points, columns: Points) -> Array:
        (node_rows, down), (node_columns, across) = _between(self.rows, rows), _between(self.columns, columns)
        return down @ self.offsets[:, node_rows, node_columns] @ across.T

    @property
    def largest(self) -> float:
        return float(np.hypot(*self.offsets).max())


@dataclass(frozen=True)
class Warp:
    """Each pixel takes its value from `offset`, plus the `displacement` there, further up and left."""

    offset: Offset = (0, 0)
    displacement: DisplacementField | None = None

    def __bool__(self) -> bool:
        return any(self.offset) or self.displacement is not None


def read_warped(source: Source, rows: slice, columns: slice, warp: Warp) -> tuple[Array, Mask]:
    """A window of the moved image, which is NaN where the move leaves nothing; and where it was valid before."""
    if not warp:
        image = source.read(rows, columns)
        return image, ~np.isnan(image)
    ys, xs = (np.arange(span.start, span.stop, dtype=np.float64) for span in (rows, columns))
    displacement = warp.displacement.at(ys, xs) if warp.displacement else np.zeros((2, 1, 1), np.float32)
    reach = np.abs(warp.offset).max() + max(displacement.max(), -displacement.min())
    margin = MARGIN_STEP * math.ceil((reach + SHIFT_LOBES + 2 * LOBES) / MARGIN_STEP)
    (tall, inner_rows), (wide, inner_columns) = (
        widen(rows, margin, source.shape[1]),
        widen(columns, margin, source.shape[2]),
    )
    image = source.read(tall, wide)
    seen, (_, height, width) = ~np.isnan(image), image.shape
    gap_filled = fill_gaps(image, seen, 2 * LOBES, 0.0)

    ys, xs = ys - tall.start - warp.offset[0], xs - wide.start - warp.offset[1]
    y, x = ys.astype(np.float32)[:, None] - displacement[0], xs.astype(np.float32) - displacement[1]
    if warp.displacement:
        warped = remap(gap_filled, y, x)
    elif not np.any(np.mod(warp.offset, 1)):
        warped = gap_filled.take(ys.astype(np.intp), 1, mode="clip").take(xs.astype(np.intp), 2, mode="clip")
    else:  # one shift is two matrix products
        warped = apply(shift_matrix(ys[0], len(ys), height), gap_filled, shift_matrix(xs[0], len(xs), width))
    if y.min() < -1 or y.max() > height or x.min() < -1 or x.max() > width:  # an edge is stretched by a pixel at most
        warped[:, (y < -1) | (y > height) | (x < -1) | (x > width)] = np.nan
    if not seen.all():
        nearest_y, nearest_x = np.rint(y).astype(int).clip(0, height - 1), np.rint(x).astype(int).clip(0, width - 1)
        warped[~seen[:, nearest_y, nearest_x]] = np.nan
    return warped, seen[:, inner_rows, inner_columns]


@dataclass(frozen=True)
class WarpedSource:
    """A source with its pixels moved."""

    inner: Source
    warp: Warp

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def read(self, rows: slice, columns: slice) -> Array:
        return read_warped(self.inner, rows, columns, self.warp)[0]
