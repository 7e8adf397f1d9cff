"""Placing the MS on the PAN's grid, by whatever georeferencing the two images have."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from rasterio import Affine, warp
from rasterio._err import CPLE_AppDefinedError, CPLE_BaseError
from rasterio.crs import CRS
from rasterio.transform import GCPTransformer, RPCTransformer

from unips.arrays import Array, Points, Span
from unips.errors import InputError, warn
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.shapes import check_ratio, ratios_by_shape
from unips.imagery.geometry.warp import sample_at
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.sources import Source
from unips.limits import MIN_RATIO
from unips.resampling.axis import Axis
from unips.resampling.filters import LOBES
from unips.resampling.grids import Grids

SKEW = 0.05  # Grids that diverge by fewer PAN pixels than this, across the whole image, count as parallel.
LATTICE = 16  # A warp's positions are computed exactly every so many pixels, and interpolated between.
LATTICE_ERROR = 0.02  # This interpolation may miss by so many MS pixels at most.
DENSE = 65  # A lattice that has to find the edge of a disc has so many points a side.
FAR_LARGER = 4  # An MS that is so many times as wide as the PAN is measured only where it lies under the PAN.


@dataclass(frozen=True)
class _Map:
    """The map from an image's pixels to the ground. In a geographic CRS, `meridian` is a longitude near the image."""

    transform: Affine
    crs: CRS | None = None
    meridian: float | None = None

    @classmethod
    def of(cls, transform: Affine, frame: Frame) -> "_Map":
        in_degrees = frame.crs and frame.crs.is_geographic
        return cls(transform, frame.crs, (transform * (frame.width / 2, frame.height / 2))[0] if in_degrees else None)

    def through(self, grid: Affine) -> "_Map":
        """The map for another grid, which `grid` takes to this one's pixels."""
        return replace(self, transform=self.transform * grid)


def reprojected(source: CRS, target: CRS, points: Points) -> Points:
    """Points [2,N] in another CRS, with NaN for those that it cannot show, such as the space around a full disc."""
    try:
        result = np.array(warp.transform(source, target, *points)).reshape(points.shape)
    except CPLE_AppDefinedError:  # GDAL fails the whole call for the first few such points, and later gives infinity.
        if points.shape[1] == 1:
            return np.full_like(points, np.nan)
        return np.hstack([reprojected(source, target, half) for half in np.array_split(points, 2, axis=1)])
    return np.where(np.isfinite(result).all(0), result, np.nan)


@dataclass(frozen=True)
class Change:
    """A change of coordinates from one image's pixels to another's.

    Points are [2,...]: columns, then rows, counted from the image's corner.
    """

    source: _Map
    target: _Map

    @classmethod
    def by(cls, affine: Affine) -> "Change":
        return cls(_Map(affine), _Map(Affine.identity()))

    def __call__(self, points: Points) -> Points:
        source, target = self.source, self.target
        x, y = source.transform * tuple(points.reshape(2, -1))
        if self.reprojects:
            x, y = reprojected(source.crs, target.crs, np.array([x, y]))
        if target.meridian is not None:  # PROJ wraps longitudes at 180°, and an image that crosses it does not.
            x = x + 360 * np.round((target.meridian - x) / 360)
        return np.reshape(~target.transform * (x, y), points.shape)

    @property
    def reprojects(self) -> bool:
        return bool(self.source.crs and self.target.crs and self.source.crs != self.target.crs)

    def inverse(self) -> "Change":
        return Change(self.target, self.source)

    def between(self, source: Span, target: Span) -> "Change":
        """The same change, from a crop of the source image to a crop of the target."""
        from_crop, to_crop = (Affine.translation(columns.start, rows.start) for rows, columns in (source, target))
        return Change(self.source.through(from_crop), self.target.through(to_crop))


@dataclass(frozen=True)
class _Warped:
    """The MS, resampled to a grid parallel to the PAN's. No pixel's value depends on the window that is read."""

    inner: Source
    to_source: Change
    shape: tuple[int, int, int]

    @cached_property
    def _step(self) -> int:
        """The lattice's spacing. It is under LATTICE only where the change bends sharply, as near a disc's edge."""
        points, step = lattice(*self.shape[1:]), LATTICE
        while step > 1:
            corners = [self.to_source(points + np.array([[x], [y]]) * step / 2) for x in (-1, 1) for y in (-1, 1)]
            if not (np.abs(np.mean(corners, 0) - self.to_source(points)) > LATTICE_ERROR).any():
                break
            step //= 2
        return step

    def _positions(self, rows: slice, columns: slice) -> Points:
        """Where each pixel's centre lies in the source, as indices."""
        knots = [np.arange(span.start // self._step, span.stop // self._step + 2) for span in (columns, rows)]
        exact = self.to_source(np.array(np.meshgrid(*knots)) * self._step + 0.5) - 0.5
        exact[np.isnan(exact)] = -1e9  # Far outside the source. NaN would spread through the products below.
        across, down = (
            (1 - np.abs(np.arange(span.start, span.stop)[:, None] / self._step - places)).clip(0)
            for span, places in zip((columns, rows), knots, strict=True)
        )
        return (down @ exact @ across.T).round(6)

    def read(self, rows: slice, columns: slice) -> Array:
        x, y = self._positions(rows, columns)
        _, height, width = self.inner.shape
        inside = (np.abs(x - (width - 1) / 2) <= width / 2) & (np.abs(y - (height - 1) / 2) <= height / 2)
        result = np.full((self.shape[0], *x.shape), np.nan, np.float32)
        if not inside.any():
            return result
        x, y, margin = x[inside], y[inside], 2 * LOBES + 1
        top, left = (max(int(p.min()) - margin, 0) for p in (y, x))
        image = self.inner.read(
            slice(top, min(int(y.max()) + margin, height)), slice(left, min(int(x.max()) + margin, width))
        )
        valid = ~np.isnan(image)
        y, x = y - top, x - left
        nearest_y = np.rint(y).astype(np.intp).clip(0, image.shape[1] - 1)
        nearest_x = np.rint(x).astype(np.intp).clip(0, image.shape[2] - 1)
        values = sample_at(fill_gaps(image, valid, LOBES, 0.0), y, x)
        result[:, inside] = np.where(valid[:, nearest_y, nearest_x], values, np.nan)
        return result


def lattice(height: int, width: int, count: int = 9) -> Points:
    """The columns and rows [2,count²] of a lattice that spans an image."""
    return np.array(np.meshgrid(np.linspace(0, width, count), np.linspace(0, height, count))).reshape(2, -1)


def lattice_in_ms(to_pan: Change, pan_shape: tuple[int, int], left: int = 0, top: int = 0) -> Points:
    """Where a lattice over a part of the PAN lies in the MS, [2,N]. Points that the MS's CRS lacks are left out."""
    corner, to_ms = np.array([[left], [top]]), to_pan.inverse()
    points = to_ms(lattice(*pan_shape) + corner)
    if np.isnan(points).any():
        points = to_ms(lattice(*pan_shape, DENSE) + corner)
    return points[:, ~np.isnan(points).any(0)]


def _tie_points(to_pan: Change, pan_shape: tuple[int, int], ms_shape: tuple[int, int]) -> tuple[Points, Points, bool]:
    """Points of the MS, where they land on the PAN, and whether they span the whole MS.

    They span only the part under the PAN if the MS is a full disc or a world map, whose far parts are distorted or
    missing in the PAN's CRS. If there is no such part, there are no points.
    """
    points = lattice(*ms_shape)
    landed = to_pan(points)
    if not to_pan.reprojects or (np.ptp(landed, axis=1) < FAR_LARGER * max(pan_shape)).all():
        return points, landed, True
    under, size = lattice_in_ms(to_pan, pan_shape), np.array(ms_shape[::-1])
    if under.size:
        margin = 2 + np.ptp(under, axis=1) / 32  # The PAN's edges may bulge between its points.
        low, high = (under.min(1) - margin).clip(0, size), (under.max(1) + margin).clip(0, size)
        if (high > low).all():
            points = lattice(1, 1, DENSE) * (high - low)[:, None] + low[:, None]
            landed = to_pan(points)
            shown = ~np.isnan(landed).any(0)
            return points[:, shown], landed[:, shown], False
    return np.empty((2, 0)), np.empty((2, 0)), False


def _fit_affine(source: Points, target: Points) -> Affine:
    """The affine map that takes `source` to `target` best, by least squares."""
    return Affine(*np.linalg.lstsq(np.vstack([source, np.ones(source.shape[1])]).T, target.T, rcond=None)[0].T.ravel())


def _by_sensor_models(pan: Frame, ms: Frame) -> Change | None:
    """The change from MS to PAN pixels by RPCs or GCPs. None if either lacks them, or both have the same scale."""
    if pan.rpcs and ms.rpcs:
        models = RPCTransformer(ms.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-3), RPCTransformer(pan.rpcs)
        height = pan.rpcs.height_off
    elif min(len(pan.gcps), len(ms.gcps)) >= 3 and pan.gcp_crs == ms.gcp_crs:
        # GDAL only approximates a GCP polynomial's inverse. The PAN's round trip measures that error, to cancel it.
        models, height = (GCPTransformer(ms.gcps), GCPTransformer(pan.gcps)), 0
    else:
        return None
    with models[0], models[1]:
        to_pan = []
        for model, frame in zip(models, (ms, pan), strict=True):
            points = lattice(*frame.shape)
            heights = np.full(points.shape[1], height)
            ground = model.xy(points[1], points[0], heights, offset="ul")
            landed = np.array(models[1].rowcol(*ground, heights, op=float))[::-1]
            if not np.isfinite(landed).all():
                return None
            to_pan.append(_fit_affine(points, landed))
    affine = ~to_pan[1] * to_pan[0]
    return Change.by(affine) if abs(affine.determinant) >= MIN_RATIO**2 else None


def _by_transforms(pan: Frame, ms: Frame) -> Change | None:
    """The change from MS to PAN pixels by geotransforms, or None if either image lacks one."""
    return Change(_Map.of(ms.transform, ms), _Map.of(pan.transform, pan)) if pan.transform and ms.transform else None


def _by_shapes(pan: Frame, ms: Frame, names: tuple[str, str]) -> Change:
    """The change from MS to PAN pixels, assuming that both images cover the same ground."""
    down, across = ratios_by_shape(pan.shape, ms.shape, names)
    if bool(pan.transform) != bool(ms.transform):
        bare = names[1] if pan.transform else names[0]
        warn(f"{bare} has no georeferencing, so both images are taken to cover the same ground: check that they do")
    return Change.by(Affine.scale(across, down))


def _ratios(points: Points, landed: Points) -> Points:
    """The resolution ratios, across and down, of the change that took `points` to `landed`."""
    affine = _fit_affine(points, landed)
    return np.hypot([affine.a, affine.d], [affine.b, affine.e]).round(9)


def relate(pan: Frame, ms: Frame, names: tuple[str, str]) -> Change:
    """The change from MS to PAN pixels, by the most exact georeferencing that both images have."""
    try:
        if (pan.rounded or ms.rounded) and pan.rpcs and ms.rpcs:
            to_pan = _by_sensor_models(pan, ms) or _by_transforms(pan, ms)
        else:
            to_pan = _by_transforms(pan, ms) or _by_sensor_models(pan, ms)
    except CPLE_BaseError as error:
        raise InputError(f"the RPCs or GCPs of {names[0]} and {names[1]} cannot be used: {error}") from None
    if to_pan is None:
        return _by_shapes(pan, ms, names)
    try:
        points, landed, _ = _tie_points(to_pan, pan.shape, ms.shape)
    except (CPLE_BaseError, ValueError) as error:
        raise InputError(f"cannot take {names[1]} into the CRS of {names[0]}: {error}") from None
    if not landed.size or not ((landed.max(1) > 0) & (landed.min(1) < (pan.width, pan.height))).all():
        raise InputError(f"{names[0]} and {names[1]} do not overlap on the ground")
    ratios = _ratios(points, landed)
    check_ratio(ratios.min(), ratios.max(), names)
    return to_pan


def ratio_of(to_pan: Change, pan: Frame, ms: Frame) -> float:
    """The larger of the two resolution ratios."""
    points, landed, _ = _tie_points(to_pan, pan.shape, ms.shape)
    return float(_ratios(points, landed).max())


def place(to_pan: Change, pan_shape: tuple[int, int], source: Source) -> tuple[Source, Grids]:
    """The MS's `source`, warped if its grid is not parallel to the PAN's, and the two grids."""
    points, landed, whole = _tie_points(to_pan, pan_shape, source.shape[1:])
    if not landed.size:
        raise InputError("the MS does not reach the part of the scene that was asked for")
    low, high, ratios = landed.min(1), landed.max(1), _ratios(points, landed)
    extent, origin, counts = np.array(pan_shape[::-1]), low, np.array(source.shape[:0:-1])
    if not whole or np.abs(low[:, None] + ratios[:, None] * points - landed).max() > SKEW:
        # Starting from the MS's own edge makes flips and quarter turns land exactly on its pixels.
        origin = low + np.floor((-low / ratios).clip(0)) * ratios
        counts = np.ceil((np.minimum(high, extent) - origin) / ratios - 1e-6).astype(int).clip(1)
        grid = Affine.translation(*origin) * Affine.scale(*ratios)
        to_source = Change(to_pan.target.through(grid), to_pan.source)
        source = _Warped(source, to_source, (source.shape[0], int(counts[1]), int(counts[0])))
    columns, rows = (
        Axis(int(fine), int(coarse), float(ratio), round(float(start), 6))
        for fine, coarse, ratio, start in zip(extent, counts, ratios, origin, strict=True)
    )
    return source, Grids(rows, columns)
