"""Fill that no tag declares: zeros around a scene, or a value such as 65535 or −9999."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from unips.arrays import Array, Mask
from unips.errors import warn
from unips.imagery.nodata.gap_filling import dilate, erode
from unips.imagery.sources import Source, spread_windows, widen

RUN = 8  # A value is fill only in a straight run this long. Shorter runs are dark or bright ground.
STAGGER = 24  # How far one band's fill may reach past that of the others, as on Landsat 7's collar.
THICK = 3  # A lake holds a square of this radius. The tip of a scan-line gap is thinner.
MARGIN = 2 * STAGGER + THICK + RUN  # With this margin, a pixel is classed the same in any window.
MOST_VALUES_KEPT = 4_000_000  # All of so small an image is read several times, so its fill is found once, and kept.
WINDOWS, SIDE = 16, 128  # Fill is looked for in so many windows of this side.
CUSTOMARY = (1, 255, -128, 32767, -32767, -32768, 65535, 9999, -9999, -999, -1)
LEAST_SHARE = 0.005  # Fill that lies in no corner must cover this share of the sample.
FEWEST_LEVELS = 32  # An image with fewer distinct values is synthetic, and its flat areas are not fill.


def _runs_along(mask: Mask, axis: int) -> Mask:
    """Where a run of RUN true pixels begins along one axis."""
    begins, length = mask.swapaxes(axis, 0), 1
    result = np.zeros_like(begins)
    while length < RUN:
        step = min(length, RUN - length)
        begins, length = begins[:-step] & begins[step:], length + step
    result[: len(begins)] = begins
    return result.swapaxes(0, axis)


def _runs(mask: Mask) -> Mask:
    """[H,W]: where a straight run of the mask begins."""
    return _runs_along(mask, 0) | _runs_along(mask, 1)


def _flood(seeds: Mask, within: Mask) -> Mask:
    """Grow the `seeds` by up to STAGGER pixels, without leaving the mask `within` [B,H,W]."""
    reached = seeds & within
    for _ in range(STAGGER):
        wider = reached.copy()
        wider[:, 1:] |= reached[:, :-1]
        wider[:, :-1] |= reached[:, 1:]
        tall = wider.copy()
        wider[..., 1:] |= tall[..., :-1]
        wider[..., :-1] |= tall[..., 1:]
        wider &= within
        if np.array_equal(wider, reached):
            break
        reached = wider
    return reached


def fill_among(matches: Mask, striped: bool = False) -> Mask:
    """Which of the pixels [B,H,W] that have the fill's value are fill.

    Runs that all bands share are, and so are their ragged edges in single bands. In an image that is `striped` with
    scan-line gaps, so is every other patch that is too thin to be a lake.
    """
    everywhere = np.asarray(matches.all(0))
    runs = _runs(everywhere)
    if not runs.any() and not striped:
        return np.zeros_like(matches)
    # A band that has the value all over is a constant, which says nothing about fill.
    candidates = np.where(matches.all((1, 2), keepdims=True), everywhere, matches)
    # A gap may leave the image and come back, so a tip at the edge need not be joined to the run that it is near.
    at_edge = ~erode(np.ones_like(runs), 1)
    fill = _flood((runs | (at_edge & dilate(runs, STAGGER)))[None], candidates)
    # A thick patch that lies far from the shared fill is ground, because water is often zero in the infrared.
    # Past the image's edge nothing is known, so a gap's thin tip must not count as thick for touching it.
    ground = np.pad(~candidates, ((0, 0), (1, 1), (1, 1)), constant_values=True)
    lakes = ~fill & ~dilate(ground, THICK)[:, 1:-1, 1:-1]
    if striped:
        fill = candidates
    if lakes.any():
        fill = fill & (everywhere | ~_flood(dilate(lakes, THICK), candidates & ~everywhere))
    return fill


@dataclass
class Filled:
    """Another source, with its untagged fill of `value` read as NaN. `met` tells whether any has been read."""

    inner: Source
    value: float
    striped: bool = False
    met: bool = False

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    def read(self, rows: slice, columns: slice) -> Array:
        image = self.inner.read(rows, columns)
        if not (image == self.value).any():
            return image
        is_small = math.prod(self.shape) <= MOST_VALUES_KEPT
        fill = self._whole_fill[:, rows, columns] if is_small else self._fill_in(rows, columns)
        image[fill] = np.nan
        self.met |= bool(fill.any())
        return image

    def _fill_in(self, rows: slice, columns: slice) -> Mask:
        tall, inner_rows = widen(rows, MARGIN, self.shape[1])
        wide, inner_columns = widen(columns, MARGIN, self.shape[2])
        return fill_among(self.inner.read(tall, wide) == self.value, self.striped)[:, inner_rows, inner_columns]

    @cached_property
    def _whole_fill(self) -> Mask:
        return self._fill_in(slice(0, self.shape[1]), slice(0, self.shape[2]))


def met_fill(source: Source | None) -> float | None:
    """The value of the untagged fill that has been read so far, if any."""
    if source is None:
        return None
    return source.value if isinstance(source, Filled) and source.met else met_fill(source.inner)


def _fades_into(images: list[Array], value: float) -> bool:
    """Whether the pixels next to this value come close to it. If so, it is clipped ground, and not fill."""
    if not any((image == value).any() for image in images):
        return False
    others, rims = [], []
    for image in images:
        distance = np.abs(image - np.float32(value)).max(0)
        others.append(distance[distance > 0])
        rims.append(distance[(distance > 0) & dilate(distance == 0, 1)])
    usual, rim = np.concatenate(others), np.concatenate(rims)
    return bool(rim.size and np.percentile(rim, 25) < min(0.25 * np.median(usual), np.percentile(usual, 12)))


def _is_striped(images: list[Array]) -> bool:
    """Whether the bands have gaps that end at a different place in each, as Landsat 7's scan-line gaps do."""
    shared = [np.asarray((image == 0).all(0)) for image in images]
    if not any(_runs(mask).any() for mask in shared):
        return False
    unshared = [np.where(mask, np.nan, image) for image, mask in zip(images, shared, strict=True)]
    has_runs = np.any([_runs_along(image == 0, 2).any((1, 2)) for image in unshared], 0)
    if np.count_nonzero(has_runs) < 2:
        return False
    bands = ([image[band, None] for image in unshared] for band in range(len(images[0])))
    return not any(_fades_into(band, 0) for band in bands)


def _corners(source: Source) -> list[Array]:
    rows, columns = ((slice(0, min(RUN, size)), slice(max(size - RUN, 0), size)) for size in source.shape[1:])
    return [source.read(down, across) for down in rows for across in columns]


def _has_many_levels(values: Array) -> bool:
    return len(np.unique(values[:: max(len(values) // 10_000, 1)])) >= FEWEST_LEVELS


def _is_fill(value: float, images: list[Array], values: Array, source: Source) -> bool:
    """Whether `value`, which is the lowest or highest of the sampled `values`, is fill."""
    masks = [np.asarray((image == value).all(0)) for image in images]
    if not any(mask.any() and _runs(mask).any() for mask in masks):
        return False
    rest = values[values != value]
    if not _has_many_levels(rest):
        return False
    far_out = np.abs(rest - np.float32(value)).min() > np.ptp(rest)
    common = sum(mask.sum() for mask in masks) > LEAST_SHARE * sum(mask.size for mask in masks)
    if far_out and common and value in CUSTOMARY:
        return True
    if not far_out and (value not in CUSTOMARY or _fades_into(images, value)):
        return False
    return any((corner == value).all() for corner in _corners(source))


def _sample(source: Source) -> tuple[list[Array], Array]:
    """Windows that are spread over the image, and all their values but zero."""
    images = [source.read(*span) for span in islice(spread_windows(*source.shape[1:], SIDE), WINDOWS)]
    values = np.concatenate([image.ravel() for image in images])
    kept = np.abs(values) > 0  # NaN fails this too.
    return images, values if kept.all() else values[kept]


def find_other_fill(source: Source, name: str) -> Source:
    """For an image that marks its gaps, but may have a collar of another value, as when a tool has changed its tag.

    The tag deserves some trust, so only a value that fills a corner is taken as fill. Zeros beside a gap get a warning.
    """
    images, values = _sample(source)
    constants = {float(corner.flat[0]) for corner in _corners(source) if (corner == corner.flat[0]).all()}
    extremes = {0.0, float(values.min()), float(values.max())} if _has_many_levels(values) else set()
    for value in sorted(constants & extremes):
        if (value == 0 or _is_fill(value, images, values, source)) and not _fades_into(images, value):
            warn(
                f"took {value:g} for fill in {name}, though it marks its gaps otherwise, so such pixels are missing "
                "in the result. If they are real ground, set nodata to the file's own value"
            )
            return Filled(source, value, striped=value == 0 and _is_striped(images))
    zeros = [np.asarray((image == 0).all(0)) for image in images]
    beside_gaps = (dilate(np.asarray(np.isnan(image).all(0)), RUN) for image in images)
    runs_beside_gaps = (
        mask.any() and (_runs(mask) & near).any() for mask, near in zip(zeros, beside_gaps, strict=True)
    )
    if any(runs_beside_gaps) and not _fades_into(images, 0):
        warn(f"{name} has runs of zeros beside its gaps, which are fused as ground: if they are fill, mark them too")
    return source


def find_fill(source: Source) -> Source:
    """Sample the source for untagged fill, and return a source that reads any such fill as NaN."""
    images, values = _sample(source)
    extremes = {float(values.min()), float(values.max())} if values.size else set()
    for value in sorted(value for value in extremes if _is_fill(value, images, values, source)):
        warn(
            f"took {value:g} for fill, though no tag says so, and such pixels are missing in the result. "
            f"Set nodata to {value:g} if that is right, or to none if they are real ground"
        )
        source = Filled(source, value)
    return source if _fades_into(images, 0) else Filled(source, 0, _is_striped(images))
