"""Bands that are stored in one file or in several pieces, as a source."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from unips.arrays import Array, Points, Span
from unips.errors import InputError
from unips.imagery.files.reader import RasterFile
from unips.imagery.geometry.frame import Frame
from unips.imagery.labels import Label
from unips.imagery.nodata.coverage import Coverage
from unips.imagery.nodata.untagged_fill import find_fill, find_other_fill
from unips.imagery.sources import Cropped, Source, overlap
from unips.limits import MIN_RATIO


@dataclass(frozen=True, eq=False)
class Raster:
    """An image whose pieces are files that lie side by side, each with the span that it covers."""

    frame: Frame
    pieces: list[tuple[RasterFile, Span]]

    @property
    def first(self) -> RasterFile:
        return self.pieces[0][0]

    def stored_boxes(self) -> Points:
        """Boxes [N,4] of left, top, right and bottom, outside which no pixel is stored."""
        if self.pieces[0][1] == self.frame.whole:
            return self.first.stored_boxes()
        return np.array([[columns.start, rows.start, columns.stop, rows.stop] for _, (rows, columns) in self.pieces])

    def read(self, indexes: Sequence[int], span: Span, nodata: Sequence[float | None]) -> Array:
        """These bands over `span`. Pixels that no piece covers are NaN."""
        if self.pieces[0][1] == self.frame.whole:
            return self.first.read(indexes, span, nodata)
        image = np.full((len(indexes), *(side.stop - side.start for side in span)), np.nan, np.float32)
        for file, covered in self.pieces:
            if shared := overlap(span, covered):
                in_image, in_file = shared
                piece = file.read(indexes, in_file, nodata)
                np.copyto(image[:, *in_image], piece, where=~np.isnan(piece))
        return image


@dataclass(frozen=True)
class Band:
    raster: Raster
    index: int  # The band's number in the raster's files, from 1.
    label: Label = field(compare=False)

    @property
    def dtype(self) -> str:
        return self.raster.first.dataset.dtypes[self.index - 1]

    @property
    def marks_gaps(self) -> bool:
        """Whether a nodata value or a mask says which pixels are missing."""
        return self.label.nodata is not None or self.raster.first.has_mask


def bands_of(files: Sequence[RasterFile], one_grid: bool = True) -> list[Band]:
    """The data bands of these files, labelled from the files' own metadata. A TIFF's pages lie where its first does."""
    frames = [(file, Frame.of(file.dataset)) for file in files]
    rasters = [Raster(frame, [(page, frame.whole)]) for file, frame in frames for page in file.pages]
    bands = [Band(raster, index, label) for raster in rasters for index, label in raster.first.labels().items()]
    if one_grid:
        check_one_grid(bands)
    return bands


def _pixel_side(frame: Frame) -> float:
    """In the CRS's units, or else as a share of the image."""
    return abs(frame.transform.determinant if frame.transform else 1 / (frame.width * frame.height)) ** 0.5


def check_one_grid_for_each_resolution(bands: Sequence[Band]) -> None:
    """Bands of one pixel size on different grids are of different scenes, most likely."""
    groups: list[list[Band]] = []
    for band in bands:
        frame = band.raster.frame
        for group in groups:
            other = group[0].raster.frame
            is_comparable = frame.crs == other.crs and bool(frame.transform) == bool(other.transform)
            if not is_comparable or 1 / MIN_RATIO < _pixel_side(frame) / _pixel_side(other) < MIN_RATIO:
                group.append(band)
                break
        else:
            groups.append([band])
    for group in groups:
        check_one_grid(group)


def on_one_grid(a: Frame, b: Frame) -> bool:
    """Whether two frames have the same size and CRS, and corners within a hundredth of a pixel."""
    if a.shape != b.shape or a.crs != b.crs:
        return False
    if not a.transform or not b.transform:
        return not a.transform and not b.transform
    offset = ~a.transform * b.transform
    return bool(
        np.abs([np.subtract(offset * corner, corner) for corner in ((0, 0), (a.width, a.height))]).max() <= 0.01
    )


def check_one_grid(bands: Sequence[Band]) -> None:
    first, *others = dict.fromkeys(band.raster for band in bands)
    for other in others:
        if not on_one_grid(first.frame, other.frame):
            raise InputError(
                f"{other.first.name} ({other.frame.width}×{other.frame.height}) is not on the grid of "
                f"{first.first.name} ({first.frame.width}×{first.frame.height}), "
                "and files of one resolution must share one"
            )


@dataclass(frozen=True)
class _Stack:
    """Bands of one grid, from any number of rasters, as one source."""

    bands: Sequence[Band]
    inner = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), *self.bands[0].raster.frame.shape

    def read(self, rows: slice, columns: slice) -> Array:
        image = np.empty((len(self.bands), rows.stop - rows.start, columns.stop - columns.start), np.float32)
        for raster in dict.fromkeys(band.raster for band in self.bands):
            own = {place: band for place, band in enumerate(self.bands) if band.raster is raster}
            indexes, nodata = [band.index for band in own.values()], [band.label.nodata for band in own.values()]
            image[list(own)] = raster.read(indexes, (rows, columns), nodata)
        return image


def source_of(
    bands: Sequence[Band], span: Span | None = None, doubt_tags: bool = False, look_for_fill: bool = True
) -> Source:
    """Bands of one grid as a source, cropped to `span`. If they do not mark their gaps, fill is looked for.

    With `doubt_tags`, a collar that their nodata tags overlook is looked for too. A vendor's product is always trusted.
    """
    source: Source = _Stack(bands)
    first = bands[0].raster
    if span and span != first.frame.whole:
        source = Cropped(source, span)
    if look_for_fill and not all(band.marks_gaps for band in bands):
        return find_fill(source)
    if doubt_tags and not first.first.delivered and not first.first.has_mask:
        return find_other_fill(source, first.first.name)
    return source


def coverage_of(bands: Sequence[Band], span: Span, source: Source) -> Coverage | None:
    """Where `source`, which is this `span` of the bands, may have data. None if that could be anywhere."""
    rows, columns = span
    boxes = np.vstack([raster.stored_boxes() for raster in {band.raster for band in bands}])
    coverage = Coverage.of(boxes - np.tile([columns.start, rows.start], 2), source.shape[1:])
    # What is not stored reads as one value everywhere. That is usually missing, but may be a valid zero.
    probe = coverage.an_empty_pixel()
    return coverage if probe and np.isnan(source.read(*probe)).all() else None
