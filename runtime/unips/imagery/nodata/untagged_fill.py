"""Fill that no tag declares: zeros around a scene, or a value such as 65535 or −9999."""

import warnings
from dataclasses import dataclass
from itertools import islice

import numpy as np

from unips.arrays import Array, Mask
from unips.errors import InputWarning
from unips.imagery.nodata.gap_filling import box_sum, dilate
from unips.imagery.sources import Source, spread_windows, widen

RUN = 8  # a value counts as fill in a straight run this long; fewer are dark or bright pixels
STAGGER = 24  # how far one band's fill may reach past the others', as on Landsat 7's collar
THICK = 3  # a lake holds a square that reaches this far from its middle, and the tip of a scan-line gap does not
MARGIN = 2 * STAGGER + THICK + RUN  # with this much around it, a pixel is judged the same in any window
WINDOWS, SIDE = 16, 128  # of the sample that tells whether an image has fill
CUSTOMARY = (1, 255, -128, 32767, -32767, -32768, 65535, 9999, -9999, -999, -1)
LEAST_SHARE = 0.005  # of the sample, for fill that lies in no corner
FEWEST_LEVELS = 32  # an image with fewer values is a drawing, whose flat areas are not fill


def _runs_along(mask: Mask, axis: int) -> Mask:
    return box_sum(mask.astype(np.float32), 0, RUN - 1, axis) > RUN - 0.5


def _runs(mask: Mask) -> Mask:
    """[H,W]: where a straight run of the mask begins."""
    return _runs_along(mask, 0) | _runs_along(mask, 1)


def _flood(seeds: Mask, within: Mask) -> Mask:
    """The pixels `within` [B,H,W] that a path of up to STAGGER of them joins to the seeds."""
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
    """Which of these pixels, [B,H,W], are fill: runs of them in every band, and the ragged edge of such runs.

    In a `striped` image, so are all the others, except for lakes.
    """
    everywhere = np.asarray(matches.all(0))
    runs = _runs(everywhere)
    if not runs.any() and not striped:
        return np.zeros_like(matches)
    # A band that has the value all over is a constant, which says nothing about fill.
    candidates = np.where(matches.all((1, 2), keepdims=True), everywhere, matches)
    fill = _flood(runs[None], candidates)
    # What goes on far past the edge, and is thick there, is ground: water is often zero in the infrared.
    lakes = candidates & ~fill & ~dilate(~candidates, THICK)
    if striped:
        fill = candidates
    if lakes.any():
        fill = fill & (everywhere | ~_flood(dilate(lakes, THICK), candidates & ~everywhere))
    return fill


@dataclass
class Filled:
    """An image whose fill would be `value`, though nothing says so. `met` tells whether any has been read."""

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
        tall, inner_rows = widen(rows, MARGIN, self.shape[1])
        wide, inner_columns = widen(columns, MARGIN, self.shape[2])
        fill = fill_among(self.inner.read(tall, wide) == self.value, self.striped)[:, inner_rows, inner_columns]
        image[fill] = np.nan
        self.met |= bool(fill.any())
        return image


def met_fill(source: Source | None) -> float | None:
    """The value of the untagged fill that has been read so far, if any."""
    if source is None:
        return None
    return source.value if isinstance(source, Filled) and source.met else met_fill(source.inner)


def _fades_into(images: list[Array], value: float) -> bool:
    """Whether the pixels beside this value come close to it. Then it is ground, clipped."""
    others, rims = [], []
    for image in images:
        distance = np.abs(image - np.float32(value)).max(0)
        others.append(distance[distance > 0])
        rims.append(distance[(distance > 0) & dilate(distance == 0, 1)])
    usual, rim = np.concatenate(others), np.concatenate(rims)
    return bool(rim.size and np.percentile(rim, 25) < min(0.25 * np.median(usual), np.percentile(usual, 12)))


def _is_striped(images: list[Array]) -> bool:
    """Whether the bands have gaps of their own, as Landsat 7's scan lines do. Each band's end at another place."""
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


def _is_fill(value: float, images: list[Array], values: Array, source: Source) -> bool:
    """`value` is the lowest or highest of the sample's `values`."""
    masks = [np.asarray((image == value).all(0)) for image in images]
    if not any(_runs(mask).any() for mask in masks):
        return False
    rest = values[values != value]
    if len(np.unique(rest[:: max(len(rest) // 10_000, 1)])) < FEWEST_LEVELS:
        return False
    far_out = np.abs(rest - np.float32(value)).min() > np.ptp(rest)
    common = sum(mask.sum() for mask in masks) > LEAST_SHARE * sum(mask.size for mask in masks)
    if far_out and common and value in CUSTOMARY:
        return True
    if not far_out and (value not in CUSTOMARY or _fades_into(images, value)):
        return False
    return any((corner == value).all() for corner in _corners(source))


def find_fill(source: Source) -> Source:
    """The source, with whatever a sample shows to be fill taken as missing."""
    images = [source.read(*span) for span in islice(spread_windows(*source.shape[1:], SIDE), WINDOWS)]
    values = np.concatenate([image[~np.isnan(image) & (image != 0)] for image in images])
    extremes = {float(values.min()), float(values.max())} if values.size else set()
    for value in sorted(value for value in extremes if _is_fill(value, images, values, source)):
        message = f"took {value:g} for fill, though no tag says so: set nodata to a value, or to none, to settle it"
        warnings.warn(message, InputWarning, stacklevel=2)
        source = Filled(source, value)
    return source if _fades_into(images, 0) else Filled(source, 0, _is_striped(images))
