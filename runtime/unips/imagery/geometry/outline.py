"""Polygons on the ground as an outline in an image's pixels, and the mask that they give."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rasterio import Affine
from rasterio.features import rasterize

from unips.arrays import Mask, Points, Span
from unips.host.gdal import no_georeferencing_warning
from unips.imagery.geometry.geojson import Polygon
from unips.imagery.geometry.geolocation import Geolocation
from unips.imagery.geometry.placement import DENSE, lattice

BORDER = 0.05  # Polygons are cut this share of the image's size beyond it. Far points may not reproject at all.
MOST_TURNS = 3  # No real polygon spans more turns of longitude.
PIECES = 256  # An edge as long as the image is reprojected in so many pieces, since it becomes a curve.


def _clip_ring(ring: Points, low: Points, high: Points) -> Points:
    """The part of a ring inside a box, by the Sutherland-Hodgman algorithm."""
    for axis, limit, sign in ((0, low[0], 1), (0, high[0], -1), (1, low[1], 1), (1, high[1], -1)):
        depth = sign * (ring[axis] - limit)
        inside = depth >= 0
        if not inside.all():
            crosses = inside != np.roll(inside, -1)
            share = np.divide(depth, depth - np.roll(depth, -1), out=np.zeros_like(depth), where=crosses)
            crossings = ring + share * (np.roll(ring, -1, 1) - ring)
            ring = np.stack([ring, crossings], 2)[:, np.stack([inside, crosses], 1)]
    return ring


def _area(ring: Points) -> float:
    x, y = ring - ring[:, :1]
    return float(abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)


def _clip(polygons: list[Polygon], low: Points, high: Points) -> list[Polygon]:
    """The parts of the polygons inside a box. Polygons and holes that lie outside it are dropped."""
    kept = []
    for outer, *holes in polygons:
        outer = _clip_ring(outer, low, high)
        if outer.shape[1] >= 3 and _area(outer) > 1e-9 * np.ptp(outer, axis=1).prod():
            holes = [_clip_ring(hole, low, high) for hole in holes]
            kept.append([outer, *(hole for hole in holes if hole.shape[1] >= 3)])
    return kept


def _densified(ring: Points, step: float) -> Points:
    """The ring with extra vertices, so that no edge is longer than `step`."""
    edges = np.roll(ring, -1, 1) - ring
    counts = np.ceil(np.hypot(*edges) / step).astype(int).clip(1)
    owner = np.repeat(np.arange(len(counts)), counts)
    along = (np.arange(len(owner)) - (counts.cumsum() - counts)[owner]) / counts[owner]
    return ring[:, owner] + edges[:, owner] * along


def _in_longitudes(polygon: Polygon, west: float, east: float) -> list[Polygon]:
    """The polygon moved by each whole turn of longitude that brings it between these two, or else as it is."""
    longitudes = polygon[0][0]
    turns = range(math.ceil((west - longitudes.max()) / 360), math.floor((east - longitudes.min()) / 360) + 1)
    return [[ring + np.array([[360 * turn], [0]]) for ring in polygon] for turn in turns[:MOST_TURNS] or [0]]


def _boxes_of(rings: list[Points]) -> Points:
    """Each ring's left, top, right and bottom, [N,4]."""
    return np.array([[*ring.min(1), *ring.max(1)] for ring in rings]).reshape(-1, 4)


def _touching(boxes: Points, low: Points, high: Points) -> list[int]:
    return np.flatnonzero(((boxes[:, :2] < high) & (boxes[:, 2:] > low)).all(1)).tolist()


@dataclass(frozen=True)
class Outline:
    """The union of polygons in an image's columns and rows. `is_cut` tells that some of it lay outside the image."""

    polygons: list[Polygon]
    is_cut: bool = False

    @classmethod
    def of(cls, polygons: list[Polygon], place: Geolocation) -> "Outline | None":
        """The part of these polygons on the ground that lies in the image, or None if there is none."""
        ground = place.to_ground(lattice(*place.frame.shape, DENSE))
        ground = ground[:, np.isfinite(ground).all(0)]
        if not ground.size:
            return None
        if place.crs and place.crs.is_geographic:
            if np.ptp(ground[0] % 360) < np.ptp(ground[0]) - 180:  # The image crosses the antimeridian.
                ground[0] %= 360
            polygons = [moved for each in polygons for moved in _in_longitudes(each, ground[0].min(), ground[0].max())]
        extent = np.ptp(ground, axis=1)
        near = _clip(polygons, ground.min(1) - BORDER * extent, ground.max(1) + BORDER * extent)
        if not near:
            return None
        rings = [_densified(ring, extent.max() / PIECES) for polygon in near for ring in polygon]
        pixels = place.to_pixels(np.hstack(rings))
        placed = iter(np.split(pixels, np.cumsum([ring.shape[1] for ring in rings]), axis=1))
        near = [[ring[:, np.isfinite(ring).all(0)] for ring in (next(placed) for _ in polygon)] for polygon in near]
        size = np.array([place.frame.width, place.frame.height])
        # Coordinates that were rounded for printing may pass the edge by a part of a pixel.
        is_within = len(near) == len(polygons) and (np.abs(pixels.T - size / 2) <= size / 2 + 0.5).all()
        inside = _clip(near, np.zeros(2), size)
        return cls(inside, not is_within) if inside else None

    @cached_property
    def _boxes(self) -> Points:
        return _boxes_of([polygon[0] for polygon in self.polygons])

    @cached_property
    def _hole_boxes(self) -> list[Points]:
        return [_boxes_of(polygon[1:]) for polygon in self.polygons]

    @property
    def corners(self) -> Points:
        """The columns and rows [2,2] of the top left and bottom right of its bounding box."""
        return np.stack([self._boxes[:, :2].min(0), self._boxes[:, 2:].max(0)], 1)

    def from_corner(self, span: Span) -> "Outline":
        """The same outline in the pixels of this crop of the image."""
        corner = np.array([[span[1].start], [span[0].start]])
        return Outline([[ring - corner for ring in polygon] for polygon in self.polygons], self.is_cut)

    def mask(self, rows: slice, columns: slice) -> Mask:
        """[H,W]: the pixels of this window whose centres lie inside the outline."""
        low, high = np.array([columns.start, rows.start]) - 1, np.array([columns.stop, rows.stop]) + 1
        near = []
        for index in _touching(self._boxes, low, high):
            rings = self.polygons[index]
            near.append([rings[0], *(rings[1 + hole] for hole in _touching(self._hole_boxes[index], low, high))])
        polygons = _clip(near, low, high)
        shape = rows.stop - rows.start, columns.stop - columns.start
        if not polygons:
            return np.zeros(shape, bool)
        closed = ([np.vstack([ring.T, ring.T[:1]]).tolist() for ring in polygon] for polygon in polygons)
        shapes = [{"type": "Polygon", "coordinates": rings} for rings in closed]
        with no_georeferencing_warning():
            burnt = rasterize(shapes, shape, transform=Affine.translation(columns.start, rows.start), dtype="uint8")
        return burnt.astype(bool)
