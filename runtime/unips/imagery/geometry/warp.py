"""Warping an image on its own grid, by a constant offset or by a displacement field."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, Points
from unips.cpu_kernels import PANEL, planar
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.sources import Source, widen
from unips.resampling.banded import Banded, Separable
from unips.resampling.filters import LOBES, SHIFT_LOBES, kernel_matrix, lanczos, shift_matrix

Offset = tuple[float, float]  # down and right, in the image's own pixels
PHASES = 1024  # Positions are rounded to 1/PHASES of a pixel, so that their weights come from a table.
CHUNK = 8192  # So many pixels are sampled at once, which is few enough for their taps to stay in the CPU's cache.
OVERSAMPLING = 4  # This keeps `remap` within 1.5% of Lanczos up to half the Nyquist frequency.
STRIP = 32  # `remap` does so many rows at once.
MARGIN_STEP = 8  # Margins are multiples of this, so that windows have few sizes and share their matrices.


def _lanczos_table() -> Array:
    """[taps,phases]: the weight of each neighbour, for each fraction of a pixel."""
    weights = lanczos(np.arange(1 - LOBES, LOBES + 1)[:, None] - np.arange(PHASES) / PHASES)
    return (weights / weights.sum(0)).astype(np.float32)


_WEIGHTS = _lanczos_table()


def sample_at(image: Array, rows: Points, columns: Points) -> Array:
    """Sample an image [B,h,w] at any positions, by Lanczos interpolation. Edge pixels are repeated outside it."""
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
def _oversampling_matrix(size: int) -> Banded:
    """Lanczos onto a finer grid, pre-sharpened to cancel the blur of linear interpolation on that grid."""

    def kernel(distances: Points) -> Points:
        neighbours = lanczos(distances - 1 / OVERSAMPLING) + lanczos(distances + 1 / OVERSAMPLING)
        return (14 * lanczos(distances) - neighbours) / 12

    positions = np.arange(OVERSAMPLING * (size - 1) + 2) / OVERSAMPLING
    return Banded(kernel_matrix(positions, size, LOBES + 1, kernel))


def _fine_places(positions: Array, size: int) -> tuple[Array, Array]:
    """The index of the oversampled pixel before each position, and the fraction by which the position is past it."""
    fine = positions.clip(0, size - 1) * np.float32(OVERSAMPLING)
    before = np.floor(fine)
    return before, fine - before


@lru_cache(maxsize=16)
def _weight_table(size: int) -> Array:
    """[places,2,PANEL]: each oversampled pixel's weights from LOBES pixels before it, and their change to the next."""
    if size > 2 * PANEL:  # Away from the ends every pixel has the same weights, so a short table's middle is repeated.
        short, middle = _weight_table(2 * PANEL), OVERSAMPLING * PANEL
        repeated = np.tile(short[middle : middle + OVERSAMPLING], (size - 2 * PANEL, 1, 1))
        table = planar.empty(len(short) + len(repeated), 2, PANEL)
        return np.concatenate([short[:middle], repeated, short[middle:]], out=table)
    matrix = np.pad(_oversampling_matrix(size).dense(), ((0, 0), (LOBES, PANEL)))
    places = np.arange(len(matrix) - 1)[:, None]
    taps = places // OVERSAMPLING + np.arange(PANEL)
    table = planar.empty(len(places), 2, PANEL)
    table[:, 0], table[:, 1] = matrix[places, taps], matrix[places + 1, taps] - matrix[places, taps]
    return table


def _remap_in_kernel(image: Array, rows: Array, columns: Array) -> Array:
    (bands, height, width), level = image.shape, image[:, :1, :1]
    padded, result = np.zeros((bands, height + PANEL, width + PANEL), np.float32), planar.empty(bands, *rows.shape)
    np.subtract(image, level, out=padded[:, LOBES : LOBES + height, LOBES : LOBES + width])
    tables = _weight_table(height), _weight_table(width)
    positions = [planar.checked(each, *rows.shape) for each in (rows, columns)]
    for out, band in zip(result, padded, strict=True):
        planar.run("remap", out, band, height, width, *tables, *positions, rows.size)
    result += level
    return result


def remap(image: Array, rows: Array, columns: Array) -> Array:
    """As `sample_at`, but several times as fast, for positions [H,W] whose rows nearly follow the image's own.

    Matrix products oversample the image first. Each pixel then needs only 4 neighbours, where Lanczos needs 64.
    """
    if planar.has_kernels():
        return _remap_in_kernel(image, rows, columns)
    bands, height, width = image.shape
    level = image[:, :1, :1]  # so that a constant band stays exactly constant
    wide, down = _oversampling_matrix(width).horizontally(image - level), _oversampling_matrix(height)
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


def _interpolation_matrix(nodes: Points, positions: Points) -> tuple[slice, Array]:
    """The nodes that these rising positions lie among, and the matrix that interpolates them linearly."""
    places = np.interp(positions, nodes, np.arange(len(nodes)))
    used = slice(math.floor(places[0]), math.ceil(places[-1]) + 1)
    return used, (1 - np.abs(places[:, None] - np.arange(used.start, used.stop))).clip(0).astype(np.float32)


@dataclass(frozen=True)
class DisplacementField:
    """Offsets [2,m,n] at the nodes of a lattice, which lie at these `rows` and `columns` of the image."""

    offsets: Array
    rows: Points
    columns: Points

    def at(self, rows: Points, columns: Points) -> Array:
        """The offsets [2,H,W] at these rows and columns, interpolated linearly."""
        (node_rows, down), (node_columns, across) = (
            _interpolation_matrix(self.rows, rows),
            _interpolation_matrix(self.columns, columns),
        )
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


def has_source(warp: Warp, shape: tuple[int, int], rows: slice, columns: slice) -> Mask:
    """Which of these pixels of an image of this `shape` the warp takes from at most a pixel past its edge."""
    ys, xs = (np.arange(span.start, span.stop, dtype=np.float64) for span in (rows, columns))
    displacement = warp.displacement.at(ys, xs) if warp.displacement else np.zeros((2, 1, 1))
    y, x = ys[:, None] - warp.offset[0] - displacement[0], xs - warp.offset[1] - displacement[1]
    return np.asarray(((y >= -1) & (y <= shape[0])) & ((x >= -1) & (x <= shape[1])))


def read_warped(source: Source, rows: slice, columns: slice, warp: Warp) -> tuple[Array, Mask]:
    """Read a window of the warped image, with NaN where it has no source, and the mask of the unwarped window."""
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
    else:  # A constant offset is separable, so it takes two matrix products.
        warped = Separable(shift_matrix(ys[0], len(ys), height), shift_matrix(xs[0], len(xs), width))(gap_filled)
    if y.min() < -1 or y.max() > height or x.min() < -1 or x.max() > width:  # an edge is stretched by a pixel at most
        warped[:, (y < -1) | (y > height) | (x < -1) | (x > width)] = np.nan
    if not seen.all():
        nearest_y, nearest_x = np.rint(y).astype(int).clip(0, height - 1), np.rint(x).astype(int).clip(0, width - 1)
        warped[~seen[:, nearest_y, nearest_x]] = np.nan
    return warped, seen[:, inner_rows, inner_columns]


@dataclass(frozen=True)
class WarpedSource:
    """Another source, warped as it is read."""

    inner: Source
    warp: Warp

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def read(self, rows: slice, columns: slice) -> Array:
        return read_warped(self.inner, rows, columns, self.warp)[0]
