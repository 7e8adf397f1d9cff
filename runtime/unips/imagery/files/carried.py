"""Bands that go into a result without being sharpened, such as thermal bands and quality flags."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Points, Span
from unips.imagery.files.rasters import Band, on_one_grid, source_of
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import Change, relate
from unips.imagery.sources import Source

TIE = 1e-4  # A PAN pixel whose centre lies on the edge of two coarse ones takes the second, as in GDAL.


def _bilinear(image: Array, rows: Points, columns: Points) -> Array:
    """An image [h,w] at these positions, counted from its corner. Missing neighbours get no weight."""
    total, weights = np.zeros((2, *rows.shape))
    (top, down), (left, across) = np.divmod(rows - 0.5, 1), np.divmod(columns - 0.5, 1)
    for row, row_weight in ((top, 1 - down), (top + 1, down)):
        for column, column_weight in ((left, 1 - across), (left + 1, across)):
            values = image[row.astype(int).clip(0, len(image) - 1), column.astype(int).clip(0, image.shape[1] - 1)]
            weight = row_weight * column_weight * ~np.isnan(values)
            total, weights = total + weight * np.nan_to_num(values), weights + weight
    return (total / np.maximum(weights, 1e-9)).astype(np.float32)


@dataclass(frozen=True)
class _Resampled:
    """One coarse band on the sharp image's grid. `to_band` takes this source's pixels to the band's."""

    inner: Source
    to_band: Change
    shape: tuple[int, int, int]
    is_flags: bool

    def read(self, rows: slice, columns: slice) -> Array:
        size = np.array(self.inner.shape[:0:-1])[:, None, None]
        places = self.to_band(np.mgrid[rows, columns][::-1] + 0.5)
        is_reached = ((places > -1) & (places < size + 1)).all(0)  # As for the MS, one pixel may be lacking.
        if not is_reached.any():
            return np.full((1, *is_reached.shape), np.nan, np.float32)
        places = np.where(is_reached, places, places[:, is_reached][:, :1, None])
        nearest = np.floor(places + TIE).astype(int).clip(0, size - 1)
        low = (nearest.min((1, 2), keepdims=True) - 1).clip(0)
        (left, top), (right, bottom) = low.ravel(), np.minimum(nearest.max((1, 2)) + 2, size.ravel())
        image = self.inner.read(slice(top, bottom), slice(left, right))[0]
        result = image[*(nearest - low)[::-1]]
        if not self.is_flags:
            result = np.where(np.isnan(result), result, _bilinear(image, *(places - low)[::-1]))
        return np.where(is_reached, result, np.float32("nan"))[None]


@dataclass(frozen=True)
class _Joined:
    """Sources of one size, as one."""

    parts: list[Source]
    inner = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return sum(part.shape[0] for part in self.parts), *self.parts[0].shape[1:]

    def read(self, rows: slice, columns: slice) -> Array:
        return np.concatenate([part.read(rows, columns) for part in self.parts])


def unsharpened_source(kept: Sequence[Band], carried: Sequence[Band], pan: Frame, span: Span) -> Source | None:
    """The `kept` bands of the sharp image and then the `carried` ones, over this span of it."""
    parts = [source_of(kept, span)] if kept else []
    for band in carried:
        frame, is_flags = band.raster.frame, band.label.resampling == "nearest"
        if on_one_grid(frame, pan):
            parts.append(source_of([band], span))
            continue
        to_pan = relate(pan, frame, ("the PAN", band.raster.first.name)).between(frame.whole, span)
        shape = 1, span[0].stop - span[0].start, span[1].stop - span[1].start
        parts.append(_Resampled(source_of([band], look_for_fill=not is_flags), to_pan.inverse(), shape, is_flags))
    return _Joined(parts) if parts else None
