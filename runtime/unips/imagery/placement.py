"""Placing the MS on the PAN's grid, by whatever georeferencing the two files have."""

import warnings
from dataclasses import dataclass

import numpy as np
from rasterio import Affine, warp
from rasterio.crs import CRS
from rasterio.io import DatasetReader
from rasterio.transform import GCPTransformer, RPCTransformer

from unips.arrays import Array, Points
from unips.errors import InputError, InputWarning
from unips.imagery.missing import paint_over
from unips.imagery.resample import LOBES, Axis, Grids
from unips.imagery.scene import check_ratio, grids_by_shape
from unips.imagery.sources import Source
from unips.imagery.warp import sample_at
from unips.options import MIN_RATIO

SKEW = 0.05  # PAN pixels. Grids that drift apart by less, across the image, count as parallel
LATTICE = 16  # a warp is exact every so many pixels, and linear between


@dataclass(frozen=True)
class _Change:
    """From one image's pixels to another's. Points are [2,...]: columns, then rows, from the image's corner."""

    to_ground: Affine
    from_ground: Affine
    systems: tuple[CRS, CRS] | None = None

    def __call__(self, points: Points) -> Points:
        x, y = self.to_ground * tuple(points.reshape(2, -1))
        if self.systems:
            x, y = map(np.array, warp.transform(*self.systems, x, y))
        return np.reshape(self.from_ground * (x, y), points.shape)

    def inverse(self) -> "_Change":
        return _Change(~self.from_ground, ~self.to_ground, self.systems and self.systems[::-1])


@dataclass(frozen=True)
class _Warped:
    """The MS on a grid parallel to the PAN's. A pixel's value does not depend on the window that it is read in."""

    inner: Source
    to_source: _Change
    shape: tuple[int, int, int]

    def _positions(self, rows: slice, columns: slice) -> Points:
        """Where each pixel's centre lies in the source, as indices."""
        knots = [np.arange(span.start // LATTICE, span.stop // LATTICE + 2) for span in (columns, rows)]
        exact = self.to_source(np.array(np.meshgrid(*knots)) * LATTICE + 0.5) - 0.5
        across, down = (
            (1 - np.abs(np.arange(span.start, span.stop)[:, None] / LATTICE - places)).clip(0)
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
        values = sample_at(paint_over(image, valid, LOBES, 0.0), y, x)
        result[:, inside] = np.where(valid[:, nearest_y, nearest_x], values, np.nan)
        return result


def _lattice(dataset: DatasetReader) -> Points:
    return np.array(np.meshgrid(np.linspace(0, dataset.width, 9), np.linspace(0, dataset.height, 9))).reshape(2, -1)


def _fit_affine(source: Points, target: Points) -> Affine:
    return Affine(*np.linalg.lstsq(np.vstack([source, np.ones(source.shape[1])]).T, target.T, rcond=None)[0].T.ravel())


def _by_sensor_models(pan: DatasetReader, ms: DatasetReader) -> _Change | None:
    """From the MS's pixels to the PAN's, if both carry RPCs or both GCPs, and these tell the two scales apart."""
    if pan.rpcs and ms.rpcs:
        models, height = (
            (RPCTransformer(ms.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-3), RPCTransformer(pan.rpcs)),
            pan.rpcs.height_off,
        )
    elif min(len(pan.gcps[0]), len(ms.gcps[0])) >= 3 and pan.gcps[1] == ms.gcps[1]:
        # A polynomial's fitted inverse is loose, so the PAN's own is measured and taken out below.
        models, height = (GCPTransformer(ms.gcps[0]), GCPTransformer(pan.gcps[0])), 0
    else:
        return None
    with models[0], models[1]:
        to_pan = []
        for model, dataset in zip(models, (ms, pan), strict=True):
            points = _lattice(dataset)
            heights = np.full(points.shape[1], height)
            ground = model.xy(points[1], points[0], heights, offset="ul")
            landed = np.array(models[1].rowcol(*ground, heights, op=float))[::-1]
            if not np.isfinite(landed).all():
                return None
            to_pan.append(_fit_affine(points, landed))
    affine = ~to_pan[1] * to_pan[0]
    return _Change(affine, Affine.identity()) if abs(affine.determinant) >= MIN_RATIO**2 else None


def _by_transforms(pan: DatasetReader, ms: DatasetReader) -> _Change | None:
    if any(dataset.transform.is_identity or dataset.transform.is_degenerate for dataset in (pan, ms)):
        return None
    return _Change(
        ms.transform, ~pan.transform, (ms.crs, pan.crs) if pan.crs and ms.crs and pan.crs != ms.crs else None
    )


def place(pan: DatasetReader, ms: DatasetReader, source: Source, names: tuple[str, str]) -> tuple[Source, Grids]:
    """The MS's `source`, warped if its grid is not parallel to the PAN's, and how it then lies on the PAN."""
    to_pan = _by_transforms(pan, ms) or _by_sensor_models(pan, ms)
    if to_pan is None:
        grids = grids_by_shape((1, *pan.shape), source.shape, names)
        if pan.transform.is_identity != ms.transform.is_identity:
            bare = names[ms.transform.is_identity]
            message = f"{bare} has no georeferencing, so both images are taken to cover the same ground"
            warnings.warn(message, InputWarning, stacklevel=2)
        return source, grids

    apart = InputError(f"{names[0]} and {names[1]} do not overlap on the ground")
    points = _lattice(ms)
    try:
        landed = to_pan(points)
    except Exception as error:  # PROJ's errors reach here as rasterio's private classes
        raise InputError(f"cannot take {names[1]} into the CRS of {names[0]}: {error}") from None
    low, high, extent = landed.min(1), landed.max(1), np.array(pan.shape[::-1])
    if not ((high > 0) & (low < extent)).all():
        raise apart
    affine = _fit_affine(points, landed)
    ratios = np.hypot([affine.a, affine.d], [affine.b, affine.e]).round(9)
    check_ratio(ratios.min(), ratios.max(), names)

    origin, counts = low, np.array(ms.shape[::-1])
    if np.abs(low[:, None] + ratios[:, None] * points - landed).max() > SKEW:
        # Starting from the MS's own edge makes flips and quarter turns land exactly on its pixels.
        origin = low + np.floor((-low / ratios).clip(0)) * ratios
        counts = np.ceil((np.minimum(high, extent) - origin) / ratios - 1e-6).astype(int).clip(1)
        back, grid = to_pan.inverse(), Affine.translation(*origin) * Affine.scale(*ratios)
        to_source = _Change(back.to_ground * grid, back.from_ground, back.systems)
        source = _Warped(source, to_source, (source.shape[0], int(counts[1]), int(counts[0])))
    columns, rows = (
        Axis(int(fine), int(coarse), float(ratio), round(float(start), 6))
        for fine, coarse, ratio, start in zip(extent, counts, ratios, origin, strict=True)
    )
    return source, Grids(rows, columns)
