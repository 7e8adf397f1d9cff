"""Block matching: an offset for each small block of a window. Lengths are in MS pixels.

One offset for a whole window follows whatever has the most contrast. Blocks are small enough to show that a cloud and
the ground beside it have different offsets.
"""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unips.arrays import Array, Mask, Points
from unips.cpu_kernels import planar
from unips.fusion.registration.matching import MOST_BANDS, Patch
from unips.fusion.registration.search import find_offset
from unips.resampling.filters import blur
from unips.resampling.mtf import DEFAULT_MTF, mtf_sigma

BLOCK = 6  # A block has this side.
REACH = 3  # The search goes this far each way, in steps of half a pixel.
DETAIL = 1.0  # The high-pass filter has this sigma. A wider one would spread a cloud's edge into the next block.
COMPONENTS = 3  # The PAN is regressed on so many principal components of a block's bands.
LEAST_FIT = 0.75  # From this R², a block is matched. The best of all offsets reaches about 0.5 by chance.


def to_blocks(image: Array) -> Array:
    """[B,h,w] → [blocks,B,pixels], row by row. Partial blocks at the bottom and the right are dropped."""
    rows, columns = (size // BLOCK for size in image.shape[1:])
    cut = image[:, : rows * BLOCK, : columns * BLOCK].reshape(len(image), rows, BLOCK, columns, BLOCK)
    return cut.transpose(1, 3, 0, 2, 4).reshape(rows * columns, len(image), BLOCK**2)


def to_pixels(chosen: Mask, shape: tuple[int, ...]) -> Mask:
    """[h,w]: the pixels of the `chosen` blocks."""
    rows, columns = (size // BLOCK for size in shape)
    mask = np.zeros(shape, bool)
    mask[: rows * BLOCK, : columns * BLOCK] = chosen.reshape(rows, columns).repeat(BLOCK, 0).repeat(BLOCK, 1)
    return mask


def block_centres(patch: Patch) -> Points:
    """[2,blocks], in PAN pixels of the patch."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.centres()[: axis.coarse // BLOCK * BLOCK].reshape(-1, BLOCK).mean(1) for axis in axes)
    return np.stack(np.meshgrid(rows, columns, indexing="ij")).reshape(2, -1)


def usable_blocks(patch: Patch, offset: Points) -> Mask:
    """The blocks that lie mostly away from edges and gaps."""
    return to_blocks(patch.usable_pixels(offset)[None].astype(np.float32)).mean((1, 2)) >= 0.5


def unit_length(vectors: Array) -> Array:
    """Scale along the last axis to a length of 1. Zeros stay zeros."""
    scaled = vectors / np.maximum(np.abs(vectors).max(-1, keepdims=True), np.float32(1e-30))  # or squares overflow
    return scaled / np.maximum(np.linalg.norm(scaled, axis=-1, keepdims=True), np.float32(1e-30))


def _blocks_last(squares: Array, side: int) -> Array:
    """[blocks,...,pixels] → [...,side,side,blocks], so that sums over pixels run along long rows of memory."""
    return np.ascontiguousarray(np.moveaxis(squares, 0, -1)).reshape(-1, side, side, len(squares))


def _padded_pan(patch: Patch, offset: Points) -> Array:
    """The PAN's detail at unit length, with REACH zeros around it, and one more column for the kernel to overrun."""
    pan = patch.downsampled_pan(offset, mtf_sigma(1, DEFAULT_MTF), DETAIL)[0]
    padded = np.zeros((len(pan) + 2 * REACH, pan.shape[1] + 2 * REACH + 1), np.float32)
    padded[REACH:-REACH, REACH : -REACH - 1] = unit_length(pan.ravel()).reshape(pan.shape)
    return padded


def _correlate_in_numpy(out: Array, padded: Array, patterns: Array, squared_weights: Array) -> None:
    side = BLOCK + 2 * REACH
    surroundings = sliding_window_view(padded[:, :-1], (side, side))[::BLOCK, ::BLOCK].reshape(len(patterns), -1)
    (around,) = _blocks_last(surroundings, side)
    shifted, squares = (sliding_window_view(x, (BLOCK, BLOCK), (0, 1))[::-1, ::-1] for x in (around, around**2))
    energy = np.einsum("yxbij,ijb->yxb", squares, _blocks_last(squared_weights, BLOCK)[0]) + np.float32(1e-20)
    fits = np.square(np.einsum("yxbij,kijb->kyxb", shifted, _blocks_last(patterns, BLOCK))) / energy
    out[...] = np.moveaxis(fits, 3, 0)


def _correlate_in_kernel(out: Array, padded: Array, patterns: Array, squared_weights: Array) -> None:
    down, across = (len(padded) - 2 * REACH) // BLOCK, (padded.shape[1] - 2 * REACH - 1) // BLOCK
    count, blocks = patterns.shape[1], down * across
    arrays = planar.checked(patterns, blocks, count, BLOCK**2), planar.checked(squared_weights, blocks, 1, BLOCK**2)
    planar.run("correlate_blocks", out, padded, *arrays, down, across, count, padded.shape[1])


def principal_axes(blocks: Array) -> tuple[Array, Array]:
    """The powers [N,B] of each of the `blocks` [N,B,pixels] in rising order, and their axes as columns, [N,B,B]."""
    moments = blocks @ blocks.swapaxes(1, 2)
    count, bands, _ = moments.shape
    if not planar.has_kernels() or bands > MOST_BANDS:
        return np.linalg.eigh(moments)
    traces = np.maximum(np.einsum("nii->n", moments), np.finfo(moments.dtype).tiny)[:, None]
    powers, axes = np.empty((count, bands), np.float32), np.empty(moments.shape, np.float32)
    planar.run("eigen_blocks", powers, axes, planar.checked(moments / traces[..., None], *axes.shape), count, bands)
    order = powers.argsort(1)
    return np.take_along_axis(powers, order, 1) * traces, np.take_along_axis(axes, order[:, None], 2)


def squared_correlations(patch: Patch, centre: Points, patterns: Array, weights: Array | None = None) -> Array:
    """How unit `patterns` [blocks,K,pixels] correlate with the PAN's detail at each offset: [blocks,K,steps,steps].

    The offsets are half a pixel apart, and reach REACH each way from `centre`. If the patterns' pixels were multiplied
    by `weights` [blocks,1,pixels], the PAN's are too.
    """
    result = np.empty((*patterns.shape[:2], 4 * REACH + 2, 4 * REACH + 2), np.float32)
    weights = np.ones_like(patterns[:, :1]) if weights is None else weights
    weighted, squared_weights = np.ascontiguousarray(patterns * weights, np.float32), np.square(weights)
    correlate = _correlate_in_kernel if planar.has_kernels() else _correlate_in_numpy
    for down, right in product((0, 1), repeat=2):
        offset = centre + np.array([down, right]) / 2
        padded = patch.remembered(("padded", *offset.tolist()), partial(_padded_pan, patch, offset))
        correlate(result[..., down::2, right::2], padded, weighted, squared_weights)
    return result[..., :-1, :-1]


def find_peaks(surfaces: Array) -> tuple[Points, Points]:
    """Each peak of `surfaces` [N,steps,steps]: its offset from the centre [2,N], and its height, or 0 on the border."""
    count, steps, _ = surfaces.shape
    row, column = np.divmod(surfaces.reshape(count, -1).argmax(1), steps)
    inner_row, inner_column = row.clip(1, steps - 2), column.clip(1, steps - 2)
    near = sliding_window_view(surfaces, (3, 3), axis=(1, 2))[np.arange(count), inner_row - 1, inner_column - 1]

    # One Newton step on the logarithm, which is exact for a Gaussian peak.
    log = np.log(near.astype(np.float64) + 1e-6)
    dy, dx = (log[:, 2, 1] - log[:, 0, 1]) / 2, (log[:, 1, 2] - log[:, 1, 0]) / 2
    yy, xx = 2 * log[:, 1, 1] - log[:, 2, 1] - log[:, 0, 1], 2 * log[:, 1, 1] - log[:, 1, 2] - log[:, 1, 0]
    yx = (log[:, 0, 2] + log[:, 2, 0] - log[:, 0, 0] - log[:, 2, 2]) / 4
    step = np.stack([xx * dy - yx * dx, yy * dx - yx * dy]) / np.maximum(yy * xx - yx * yx, 1e-9)
    is_peak = (row == inner_row) & (column == inner_column) & (np.abs(step) <= 1).all(0)
    return (np.stack([row, column]) + step.clip(-1, 1)) / 2 - REACH, near[:, 1, 1] * is_peak.astype(np.float64)


def match_blocks(patch: Patch, start: Points) -> Points:
    """Each block's offset [2,blocks], searched for around `start`. It is NaN where nothing matches."""
    detail = patch.ms_detail(DETAIL)
    detail = unit_length(detail.reshape(len(detail), -1)).reshape(detail.shape)
    bands = to_blocks(detail)
    offsets = np.full((2, len(bands)), np.nan)
    if not len(bands):
        return offsets
    # Pixels are weighted by the inverse of the local contrast, or a cloud's edge in one corner would decide a block.
    energy = to_blocks(blur(np.square(detail).sum(0, keepdims=True), DETAIL)) + np.float32(1e-30)
    weights = np.sqrt(energy.min(2, keepdims=True) / energy)
    bands = bands * weights
    powers, axes = (each[..., -COMPONENTS:] for each in principal_axes(bands))
    # Bands that are copies of each other leave components of rounding error, which are not orthogonal to the first.
    components = unit_length(axes.swapaxes(1, 2) @ bands) * (powers > 1e-5 * powers[:, -1:])[..., None]

    def search(centre: Points) -> None:
        found, fits = find_peaks(squared_correlations(patch, centre, components, weights).sum(1))
        matched = (fits >= LEAST_FIT) & usable_blocks(patch, centre) & np.isnan(offsets[0])
        offsets[:, matched] = found[:, matched] + centre[:, None]

    search(start)
    # If `start` is the offset of a high cloud, the ground's may be out of reach.
    unmatched = np.isnan(offsets[0]) & usable_blocks(patch, start)
    if unmatched.any():
        other, _ = find_offset(replace(patch, valid=to_pixels(unmatched, patch.valid.shape) & patch.valid))
        if np.abs(other - start).max() > REACH - 1:
            search(other)
    return offsets
