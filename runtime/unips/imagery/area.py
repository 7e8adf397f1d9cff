"""The part of a scene that is asked for, and the surroundings that it is fused with."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Points, Span
from unips.errors import InputError, warn
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.geojson import Polygons
from unips.imagery.geometry.outline import Outline
from unips.imagery.geometry.placement import Change, lattice_in_ms
from unips.imagery.geometry.regions import described, place_bounds, place_cutline
from unips.imagery.sources import overlap, widen
from unips.limits import check_number

MARGIN = 48  # So many MS pixels are read around an area, which is enough for the tiles' halo and an offset of 16.
LEAST_SIDE = 192  # At least so many MS pixels a side are read, so that a tiny area still has good statistics.
SPARE = 20  # The MS's crop has so many extra pixels, because co-registration or reprojection may shift it.
CHECKED_PIXELS = 1 << 20  # A cutline whose box is smaller is checked for holding any pixel.


@dataclass(frozen=True)
class Area:
    """A part of an image, as a `window` (column, row, width, height) or `bounds` (left, bottom, right, top).

    A `cutline` masks what lies outside it. With no window or bounds, its bounding box is the part.
    """

    window: Sequence[int] | None = None
    bounds: Sequence[float] | None = None
    cutline: Polygons | None = None

    def __post_init__(self) -> None:
        if self.window is not None and self.bounds is not None:
            raise InputError("window and bounds both choose a part of the scene: give only one")
        if self.window is not None:
            for value in (window := _four_numbers("window", self.window, "a column, a row, a width and a height")):
                check_number("window", value, -1e9, 1e9, whole=True)
            if min(window[2:]) < 1:
                raise InputError(
                    f"window must have a width and a height of at least 1, not {window[2]} and {window[3]}"
                )
            object.__setattr__(self, "window", tuple(map(int, window)))
        if self.bounds is not None:
            for value in (bounds := _four_numbers("bounds", self.bounds, "left, bottom, right and top")):
                check_number("bounds", value, -1e12, 1e12)
            if bounds[0] - 360 < bounds[2] < bounds[0] - 180 and max(map(abs, bounds)) <= 180:
                bounds[2] += 360  # GeoJSON and STAC give a box across the antimeridian a west above its east.
            if bounds[0] >= bounds[2] or bounds[1] >= bounds[3]:
                raise InputError(
                    "bounds must be left, bottom, right and top, with right above left and top above bottom"
                )
            object.__setattr__(self, "bounds", tuple(map(float, bounds)))

    @property
    def paths(self) -> list[str]:
        """The cutline's file, if it has one."""
        return [self.cutline.path] if self.cutline and self.cutline.path else []

    @property
    def cutline_digest(self) -> str | None:
        """A hash of the cutline's coordinates."""
        if self.cutline is None:
            return None
        parts = [[ring.tolist() for ring in polygon] for polygon in self.cutline.parts]
        return hashlib.sha256(f"{self.cutline.crs} {parts}".encode()).hexdigest()[:16]

    def within(self, frame: Frame, name: str) -> tuple[Span, Outline | None]:
        """The pixels of the image that the area touches, and the cutline in those pixels."""
        outline = place_cutline(self.cutline, frame, name) if self.cutline else None
        if self.window is not None:
            left, top, width, height = self.window
            corners = np.array([[left, left + width], [top, top + height]])
            span = _cropped(
                corners, False, frame, "window lies", f"{name}, which is {frame.width}×{frame.height} pixels"
            )
        elif self.bounds is not None:
            span = _cropped(*place_bounds(self.bounds, frame, name), frame, "bounds lie", described(frame, name))
        elif outline:
            span = _cropped(outline.corners, outline.is_cut, frame, "cutline lies", described(frame, name))
        else:
            span = frame.whole
        if outline is None:
            return span, None
        shared = overlap(span, _touched(outline.corners, frame))
        is_small = math.prod(side.stop - side.start for side in span) <= CHECKED_PIXELS
        if not shared or (is_small and not outline.mask(*span).any()):
            raise InputError(f"the cutline holds no pixel's centre in the part of {name} that was asked for")
        return span, outline.from_corner(span)


def _four_numbers(name: str, values: object, meaning: str) -> list[float]:
    """Check that the argument called `name` has four values, and return them."""
    if hasattr(values, "flatten"):  # rasterio's Window, or an array
        values = values.flatten()
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or len(values) != 4:
        raise InputError(f"{name} must be four numbers, {meaning}, not {values!r:.60}")
    return list(values)


def _cropped(corners: Points, is_cut: bool, frame: Frame, asked: str, image: str) -> Span:
    """The pixels that a box touches. It warns if the box passes the image's edge, or `is_cut` there already."""
    rows, columns = _touched(corners, frame)
    if rows.start >= rows.stop or columns.start >= columns.stop:
        raise InputError(f"the {asked} outside {image}")
    # Bounds that were rounded for printing may pass the edge by a part of a pixel.
    if is_cut or corners.min() < -0.5 or (corners.max(1) > np.add([frame.width, frame.height], 0.5)).any():
        size = f"{columns.stop - columns.start}×{rows.stop - rows.start} pixels"
        warn(f"the {asked} partly outside {image}, so the result is cut to {size}")
    return rows, columns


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
