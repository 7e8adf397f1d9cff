"""Making PANs from a sharp image of several bands, such as Sentinel-2's at 10 m, or a colour orthophoto.

No one mix of them looks like both the red edge and the short-wave infrared. So each coarse band gets the mix whose
detail best explains its own, and bands share one only where theirs are all but the same.
"""

from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from unips.arrays import Array, Points
from unips.fusion.registration.alignment import Alignment
from unips.fusion.statistics.first_pass import Sampled, as_measured, measure_scene
from unips.imagery.geometry.warp import read_warped
from unips.imagery.nodata.gap_filling import erode, fill_gaps
from unips.imagery.scene import PAN_REACH, Scene
from unips.imagery.sources import Picked, Source, spread_windows
from unips.options import Options
from unips.resampling.filters import blur
from unips.workers import Workers

MOST_PAIRED = 6  # with more bands, their pairs would be too many terms
LEAST_PAIRED_PIXELS = 4000  # of the MS. With fewer, the pairs would fit noise
WINDOWS = 24
RIDGE = 1e-4
ALIKE = 0.9995  # the correlation between two mixes' detail at which they are made one
CLEAR_FIT = 0.8  # below this R² of an even mix on the MS, the alignment is measured again with a fitted one


@dataclass(frozen=True)
class Paired:
    """The bands, and then each pair's geometric mean: no straight line leads from red and infrared to the red edge."""

    inner: Source

    @property
    def shape(self) -> tuple[int, int, int]:
        bands, height, width = self.inner.shape
        return bands * (bands + 1) // 2, height, width

    def read(self, rows: slice, columns: slice) -> Array:
        image = self.inner.read(rows, columns)
        roots = np.sqrt(image.clip(0))
        return np.concatenate([image, [a * b for a, b in combinations(roots, 2)]])


@dataclass(frozen=True)
class Mixed:
    """One band: `level` plus a source's bands under these `weights`."""

    inner: Source
    weights: Array
    level: float = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.inner.shape[1:]

    def read(self, rows: slice, columns: slice) -> Array:
        return np.tensordot(self.weights, self.inner.read(rows, columns), 1)[None] + np.float32(self.level)


@dataclass(frozen=True)
class _Fit:
    mixes: list[Mixed]  # one for each band of the MS
    explained: Points  # each one's R²
    likeness: Points  # [B,B]: the correlation between their detail


def _even_mix(sharp: Source) -> Mixed:
    """Every band at the same contrast, whatever its units."""
    windows = [sharp.read(*span) for span in islice(spread_windows(*sharp.shape[1:], 128), WINDOWS)]
    contrast = np.sum([np.nansum(np.abs(np.diff(window)), (1, 2)) for window in windows], 0)
    return Mixed(sharp, np.divide(contrast.mean(), contrast, out=np.ones_like(contrast), where=contrast > 0))


def _moments(terms: Source, aligned: Scene, sampled: Sampled) -> tuple[Points, Points]:
    """The means, and the products of the detail, of the reduced terms and then the MS's bands."""
    values, details = [], []
    for span, window in sampled[:: -(-len(sampled) // WINDOWS)]:
        image, _ = read_warped(terms, *span, aligned.warp)
        grids = replace(window.grids, mtf=aligned.grids.mtf).for_pan()
        downsampled = grids.downsample(fill_gaps(image, ~np.isnan(image), PAN_REACH, 0.0))
        stack, observed = np.concatenate([downsampled, window.gap_filled()[0]]), np.asarray(window.observed().any(0))
        inside = erode(observed, 2)
        if not inside.any():  # a tiny scene, or a sliver of one
            inside = np.asarray(~np.isnan(window.ms).all(0))
        level = stack - stack[:, :1, :1]
        values.append(stack[:, inside])
        details.append((level - blur(level, 1.0))[:, inside])
    detail = np.concatenate(details, 1, dtype=np.float64)
    return np.concatenate(values, 1).mean(1, np.float64), detail @ detail.T


def _fit(sharp: Source, aligned: Scene, sampled: Sampled) -> _Fit:
    pixels = sum(window.observed().any(0).sum() for _, window in sampled)
    terms = Paired(sharp) if sharp.shape[0] <= MOST_PAIRED and pixels >= LEAST_PAIRED_PIXELS else sharp
    count = terms.shape[0]
    means, moments = _moments(terms, aligned, sampled)
    among, with_bands = moments[:count, :count], moments[:count, count:]
    weights = np.linalg.solve(among + np.diag(RIDGE * among.diagonal() + 1e-30), with_bands)
    levels = means[count:] - means[:count] @ weights
    products = weights.T @ among @ weights
    powers = products.diagonal() + 1e-300
    mixes = [Mixed(terms, own.astype(np.float32), float(level)) for own, level in zip(weights.T, levels, strict=True)]
    scale = np.sqrt(powers)
    return _Fit(mixes, powers / (moments.diagonal()[count:] + 1e-30), products / scale / scale[:, None])


def _alike_bands(fit: _Fit) -> list[list[int]]:
    """Each list is led by its best explained band, so the bands' order does not matter."""
    left, found = np.argsort(-fit.explained, kind="stable").tolist(), []
    while left:
        leader, *others = left
        found.append([leader, *(band for band in others if fit.likeness[leader, band] >= ALIKE)])
        left = [band for band in others if band not in found[-1]]
    return found


def split_scene(scene: Scene, options: Options, workers: Workers) -> tuple[list[tuple[Scene, list[int]]], Alignment]:
    """Scenes with a PAN each, beside the MS's bands that each holds; and the alignment that they share."""

    def fitted(pan: Mixed) -> tuple[_Fit, Alignment]:
        trial = replace(scene, pan=pan)
        alignment, sampled = measure_scene(trial, options, workers)
        return _fit(scene.pan, as_measured(trial, alignment, options), sampled), alignment

    fit, alignment = fitted(_even_mix(scene.pan))
    if (alignment.fit or 0) < CLEAR_FIT:
        fit, alignment = fitted(fit.mixes[fit.explained.argmax()])
    parts = []
    for bands in _alike_bands(fit):
        mtf = tuple(scene.grids.mtf[band] for band in bands) if len(scene.grids.mtf) > 1 else scene.grids.mtf
        own = replace(scene, pan=fit.mixes[bands[0]], ms=Picked(scene.ms, bands), grids=replace(scene.grids, mtf=mtf))
        parts.append((own, bands))
    return parts, alignment
