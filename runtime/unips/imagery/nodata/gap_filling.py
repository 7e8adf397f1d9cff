"""Dilating and eroding masks, and filling gaps so that missing pixels cannot tint their neighbours."""

import numpy as np

from unips.arrays import Array, Mask
from unips.cpu_kernels import planar


def box_sum(image: Array, before: int, after: int, axis: int) -> Array:
    """The sum over a window along one axis, with zeros past the edges. Windows double, so few passes are needed."""
    source = image.swapaxes(axis, 0)
    size, span = len(source), before + after + 1
    sums = np.zeros_like(source, shape=(size + span - 1, *source.shape[1:]))
    sums[before : before + size] = source
    total, covered, width = np.zeros_like(source), 0, 1
    while width <= span:
        if span & width:
            total += sums[covered : covered + size]
            covered += width
        if 2 * width <= span:
            sums = sums[:-width] + sums[width:]
        width *= 2
    return total.swapaxes(0, axis)


def _square_sum(image: Array, radius: int) -> Array:
    return box_sum(box_sum(image, radius, radius, -1), radius, radius, -2)


def dilate(mask: Mask, radius: int) -> Mask:
    """[...,h,w]: the pixels that are within `radius` rows and columns of a True one."""
    if not planar.has_kernels() or not mask.size:
        return _square_sum(mask.astype(np.float32), radius) > 0.5
    planes = np.ascontiguousarray(mask, bool).reshape(-1, *mask.shape[-2:])
    result, counts = np.empty_like(planes), np.empty(mask.shape[-1], np.intc)
    for out, plane in zip(result, planes, strict=True):
        planar.run("dilate_mask", out, plane, counts, *plane.shape, radius)
    return result.reshape(mask.shape)


def erode(mask: Mask, radius: int) -> Mask:
    """[h,w]: the pixels that are more than `radius` from any False one, and from the edge."""
    inner = np.zeros(mask.shape, bool)
    inside = np.s_[radius:-radius, radius:-radius]
    inner[inside] = mask.all() or ~dilate(~mask, radius)[inside]
    return inner


def _fill_in_kernel(image: Array, valid: Mask, reach: int, default: Array | float) -> Array:
    """Only the box that holds a band's gaps and their surroundings is looked at."""
    result, levels = np.array(image, np.float32), np.broadcast_to(default, (len(image), 1, 1)).ravel().tolist()
    last: Mask | None = None
    for band, known, level in zip(result, np.broadcast_to(valid, image.shape), levels, strict=True):
        if last is None or not np.array_equal(known, last):  # Bands nearly always share one mask.
            last, gaps = known, [np.flatnonzero(~known.all(axis)) for axis in (1, 0)]
        if gaps[0].size:
            box = tuple(slice(max(places[0] - reach, 0), places[-1] + 1 + reach) for places in gaps)
            part = np.ascontiguousarray(band[box])
            tables = np.empty((2, len(part) + 1, part.shape[1] + 1))
            planar.run("fill_band", part, np.ascontiguousarray(known[box]), tables, *part.shape, reach, float(level))
            band[box] = part
    return result


def fill_gaps(image: Array, valid: Mask, reach: int, default: Array | float) -> Array:
    """Give each missing pixel of [B,H,W] the mean of the nearest valid ones, or past `reach`, `default`."""
    if valid.all():
        return image
    if planar.has_kernels():
        return _fill_in_kernel(image, valid, reach, default)
    # Bands nearly always share one mask, and then its sums are taken once.
    known = valid[:1] if (valid == valid[0]).all() else valid
    # Summed about the default, which is a constant band's own value, so that rounding cannot disturb one.
    values, weights = np.where(known, image - default, np.float32(0)), known.astype(np.float32)
    gap_filled, radius = np.where(known, image, default), 1
    while radius <= reach and not known.all():
        counts = _square_sum(weights, radius)
        reached = ~known & (counts > 0.5)
        gap_filled = np.where(reached, _square_sum(values, radius) / np.maximum(counts, 1) + default, gap_filled)
        known, radius = known | reached, 2 * radius
    return gap_filled.astype(np.float32, copy=False)
