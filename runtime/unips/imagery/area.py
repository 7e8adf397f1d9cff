"""The part of a scene that is asked for, and the surroundings that it is fused with."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Points, Span
from unips.errors import InputError, InputWarning
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import Change, lattice, lattice_in_ms
from unips.imagery.sources import widen
from unips.limits import check_number

MARGIN = 48  # MS pixels that are read around an area: enough for the tiles' halo and an offset of 16.
LEAST_SIDE = 192  # The shortest side that is read, in MS pixels, so that a tiny area still has good statistics.
SPARE = 20  # Extra MS pixels around the MS's crop, because co-registration or reprojection may shift it.


@dataclass(frozen=True)
class Area:
    """A part of an image, as a `window` (column, row, width, height) or `bounds` (left, bottom, right, top)."""

    window: Sequence[int] | None = None
    bounds: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.window is not None and self.bounds is not None:
            raise InputError("window and bounds both choose a part of the scene: give only one")
        if self.window is not None:
            for value in _four_numbers("window", self.window, "a column, a row, a width and a height"):
                check_number("window", value, -1e9, 1e9, whole=True)
        if self.bounds is not None:
            for value in _four_numbers("bounds", self.bounds, "left, bottom, right and top"):
                check_number("bounds", value, -1e12, 1e12)

    def within(self, frame: Frame, name: str) -> Span:
        """The pixels of the image that the area touches. It warns if the area passes the image's edge."""
        if self.window is not None:
            left, top, width, height = _four_numbers("window", self.window, "")
            if min(width, height) < 1:
                raise InputError(f"window must have a width and a height of at least 1, not {width} and {height}")
            corners, asked = np.array([[left, left + width], [top, top + height]]), "window lies"
            extent = f"is {frame.width}×{frame.height} pixels"
        elif self.bounds is not None:
            corners, extent = _in_pixels(_four_numbers("bounds", self.bounds, ""), frame, name)
            asked = "bounds lie"
        else:
            return frame.whole
        rows, columns = _touched(corners, frame)
        if rows.start >= rows.stop or columns.start >= columns.stop:
            raise InputError(f"the {asked} outside {name}, which {extent}")
        # Bounds that were rounded for printing may pass the edge by a part of a pixel.
        if corners.min() < -0.5 or (corners.max(1) > np.add([frame.width, frame.height], 0.5)).any():
            size = f"{columns.stop - columns.start}×{rows.stop - rows.start} pixels"
            message = f"the {asked} partly outside {name}, which {extent}, so the result is cut to {size}"
            warnings.warn(message, InputWarning, stacklevel=2)
        return rows, columns


def _four_numbers(name: str, values: object, meaning: str) -> list[float]:
    """Check that the argument called `name` has four values, and return them."""
    if hasattr(values, "flatten"):  # rasterio's Window, or an array
        values = values.flatten()
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or len(values) != 4:
        raise InputError(f"{name} must be four numbers, {meaning}, not {values!r:.60}")
    return list(values)


def _in_pixels(bounds: list[float], frame: Frame, name: str) -> tuple[Points, str]:
    """The columns and rows [2,4] of the corners of `bounds`, and a description of the image's own bounds."""
    if not frame.transform:
        raise InputError(f"bounds needs a map, and {name} is not on one: give window, in its pixels")
    left, bottom, right, top = bounds
    if left >= right or bottom >= top:
        raise InputError("bounds must be left, bottom, right and top, with right above left and top above bottom")
    corners = ~frame.transform * (np.array([left, left, right, right]), np.array([bottom, top, bottom, top]))
    x, y = frame.transform * tuple(lattice(*frame.shape))
    extent = f"covers {x.min():.10g} {y.min():.10g} {x.max():.10g} {y.max():.10g} in {frame.crs or 'no CRS'}"
    return np.array(corners), extent


def _touched(points: Points, frame: Frame, margin: int = 0) -> Span:
    """The smallest span that holds these columns and rows [2,N] and a margin, clipped to the image."""
    columns, rows = (
        slice(max(math.floor(places.min() + 1e-4) - margin, 0), min(math.ceil(places.max() - 1e-4) + margin, size))
        for places, size in zip(points, (frame.width, frame.height), strict=True)
    )
    return rows, columns


def surroundings(area: Span, frame: Frame, ratio: float) -> tuple[Span, Span]:
    """The area with its margin, and where the area lies inside that."""

    def around(span: slice, size: int) -> tuple[slice, slice]:
        margin = max(MARGIN * ratio, (LEAST_SIDE * ratio - (span.stop - span.start)) / 2)
        return widen(span, math.ceil(margin), size)

    (tall, rows), (wide, columns) = map(around, area, frame.shape)
    return (tall, wide), (rows, columns)


def under(span: Span, to_pan: Change, ms: Frame, name: str) -> Span:
    """The MS pixels that lie under a span of PAN pixels."""
    rows, columns = span
    points = lattice_in_ms(to_pan, (rows.stop - rows.start, columns.stop - columns.start), columns.start, rows.start)
    if points.size:
        rows, columns = _touched(points, ms, SPARE)
    if not points.size or rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"{name} does not reach the part of the scene that was asked for")
    return rows, columns
