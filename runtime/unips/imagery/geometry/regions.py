"""Placing a user's bounds or cutline on an image, in whichever coordinates they were given."""

import logging
from collections.abc import Sequence

import numpy as np
from rasterio.crs import CRS

from unips.arrays import Points
from unips.errors import InputError, warn
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.geojson import Polygon, Polygons
from unips.imagery.geometry.geolocation import Geolocation, degrees, own_crs, warn_if_approximate
from unips.imagery.geometry.outline import Outline
from unips.imagery.geometry.placement import lattice

log = logging.getLogger(__name__)


def described(frame: Frame, name: str) -> str:
    """The image's name and its bounds, in its own CRS and in degrees, for messages."""
    points, extents = lattice(*frame.shape), []
    if frame.transform:
        x, y = frame.transform * tuple(points)
        extents.append(f"{x.min():.10g} {y.min():.10g} {x.max():.10g} {y.max():.10g} in {frame.crs or 'no CRS'}")
    if _takes_degrees(frame):
        x, y = Geolocation(frame, degrees()).to_ground(points)
        if np.isfinite(x + y).all():
            extents.append(f"{x.min():.5f} {y.min():.5f} {x.max():.5f} {y.max():.5f} in longitude and latitude")
    return f"{name}, which covers {', or '.join(extents)}" if extents else name


def _takes_degrees(frame: Frame) -> bool:
    """Whether longitude and latitude can be converted to the image's pixels, and are not already its coordinates."""
    crs = own_crs(frame)
    return crs is not None and (crs.is_projected or (crs.is_geographic and not frame.transform))


def _could_be_degrees(polygons: list[Polygon]) -> bool:
    return all((np.abs(outer.T) <= [360, 90]).all() for outer, *_ in polygons)


def _in_degrees(polygons: list[Polygon], frame: Frame, name: str, what: str) -> Outline | None:
    """The outline of polygons in longitude and latitude. It is an error if they fit only with those two swapped."""
    place, swapped = Geolocation(frame, degrees()), [[ring[::-1] for ring in polygon] for polygon in polygons]
    if _could_be_degrees(polygons) and (outline := Outline.of(polygons, place)):
        return outline
    if _could_be_degrees(swapped) and Outline.of(swapped, place):
        raise InputError(f"{what} would fit {name} only with latitude first: swap the axes, so that longitude is first")
    return None


def place_bounds(bounds: Sequence[float], frame: Frame, name: str) -> tuple[Points, bool]:
    """The columns and rows [2,N] of the corners of `bounds`, and whether they have been cut to the image.

    They are in the image's CRS. If they miss the image there, they are tried as longitude and latitude.
    """
    if not frame.transform and not _takes_degrees(frame):
        raise InputError(f"bounds needs a map, and {name} is not on one: give window, in its pixels")
    left, bottom, right, top = bounds
    box = np.array([[left, left, right, right], [bottom, top, top, bottom]])
    if frame.transform and frame.crs and frame.crs.is_geographic and right - left < 180:
        middle = (frame.transform * (frame.width / 2, frame.height / 2))[0]
        box = box + np.array([[360 * round((middle - (left + right) / 2) / 360)], [0]]) * (max(-left, right) <= 360)
    corners = np.array(~frame.transform * tuple(box)) if frame.transform else np.zeros((2, 1))
    touches = (corners.max(1) > 0).all() and (corners.min(1) < [frame.width, frame.height]).all()
    if touches or not _takes_degrees(frame):
        return corners, False
    if (outline := _in_degrees([[box]], frame, name, "the bounds")) is None:
        return corners, False
    log.info("took the bounds for degrees of longitude and latitude")
    warn_if_approximate(frame, name, "box")
    return outline.corners, outline.is_cut


def place_cutline(cutline: Polygons, frame: Frame, name: str) -> Outline:
    """GeoJSON is in longitude and latitude unless it names a CRS. Other numbers are tried in the image's own CRS."""
    crs, outline = own_crs(frame), None
    if crs is None or not (crs.is_projected or crs.is_geographic):
        if cutline.crs or not frame.transform:
            raise InputError(f"cutline needs a map, and {name} is not on one: give window, in its pixels")
    elif cutline.crs in (None, degrees(), CRS.from_user_input("OGC:CRS84")):
        outline = _in_degrees(cutline.parts, frame, name, cutline.name)
    else:
        outline = Outline.of(cutline.parts, Geolocation(frame, cutline.crs))
    if outline is None and cutline.crs is None and (outline := Outline.of(cutline.parts, Geolocation(frame, None))):
        warn(
            f"{cutline.name} names no CRS and does not fit as longitude and latitude, so it is taken to be in the "
            f"coordinates of {name}: check the result's place, or save the file with its CRS"
        )
    if outline is None:
        raise InputError(f"{cutline.name} encloses no part of {described(frame, name)}")
    if cutline.ignored:
        warn(f"{cutline.name} also has {cutline.ignored}, which encloses no area, so only its polygons are used")
    warn_if_approximate(frame, name, "cutline")
    return outline
