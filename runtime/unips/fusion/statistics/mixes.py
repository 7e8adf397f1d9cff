"""Making PANs from a sharp image of several bands, such as Sentinel-2's at 10 m, or a colour orthophoto.

No one mix of them looks like both the red edge and the short-wave infrared. So each coarse band gets the mix whose
detail best explains its own, and bands share one only where theirs are almost the same.
"""

import math
from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from unips.arrays import Array, Points
from unips.fusion.registration.alignment import GAIN_DIGITS, Alignment
from unips.fusion.statistics.clouds import find_cloud
from unips.fusion.statistics.first_pass import (
    Sampled,
    SceneStatistics,
    as_measured,
    gather_statistics,
    measure_scene,
    of_one_sensor,
)
from unips.fusion.statistics.local_mix import LocallyMixed, SharpBands, whitening_of
from unips.fusion.statistics.optics import Agreement
from unips.imagery.geometry.warp import Warp, read_warped
from unips.imagery.nodata.gap_filling import erode, fill_gaps
from unips.imagery.scene import PAN_REACH, Scene
from unips.imagery.sources import Source, spread_windows
from unips.inference.bundle import ModelInfo
from unips.options import Options
from unips.resampling.filters import blur, laplacian
from unips.resampling.mtf import mtf_gain, mtf_sigma
from unips.workers import Workers

MOST_PAIRED = 6  # With more sharp bands than this, their pairs would be too many terms.
LEAST_PAIRED_PIXELS = 4000  # With fewer MS pixels than this, the pairs would fit noise.
WINDOWS = 24
RIDGE = 1e-4
LARGEST_INFLUENCE = 0.002  # No pixel makes up more than this share of the sum of squares.
ALIKE = 0.9995  # Two mixes whose detail correlates this well are made one.
CLEAR_FIT = 0.8  # Below this R² of an even mix on the MS, the alignment is measured again with a fitted one.
# A warp is kept only if it leaves at most this share of what is unexplained without it. On 62 pairs from the training
# scenes, that dropped all 10 false offsets, and kept 61 real ones of 1.5 pixels, and 54 of 0.6.
MOST_LEFT_BY_WARP = 0.9
# Under a synthetic PAN, the blur's sigma was measured so many MS pixels from the truth on training scenes.
BLUR_ERROR = 0.07

Piece = tuple[Scene, list[int], SceneStatistics]  # This is a scene with one synthetic PAN, and the MS's bands in it.


def with_geometric_means(image: Array) -> Array:
    """The bands, and then each pair's geometric mean, because the red edge is no linear mix of red and infrared."""
    roots = np.sqrt(image.clip(0))
    return np.concatenate([image, [a * b for a, b in combinations(roots, 2)]])


def regress(moments: Points, count: int) -> Points:
    """Ridge regression of the other variables on the first `count`, from the sums of their products: [count,others]."""
    among = moments[:count, :count]
    return np.linalg.solve(among + np.diag(RIDGE * among.diagonal() + 1e-30), moments[:count, count:]).astype(
        np.float64
    )


@dataclass(frozen=True)
class Paired:
    """A source's bands `with_geometric_means`."""

    inner: Source

    @property
    def shape(self) -> tuple[int, int, int]:
        bands, height, width = self.inner.shape
        return bands * (bands + 1) // 2, height, width

    def read(self, rows: slice, columns: slice) -> Array:
        return with_geometric_means(self.inner.read(rows, columns))


@dataclass(frozen=True)
class Mixed:
    """One band: `level` plus a source's bands under these `weights`. Any further weights are for their pairs."""

    inner: Source
    weights: Array
    level: float = 0.0

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, *self.inner.shape[1:]

    def of(self, image: Array) -> Array:
        terms = with_geometric_means(image) if len(self.weights) > len(image) else image
        return np.tensordot(self.weights, terms, 1)[None] + np.float32(self.level)

    def read(self, rows: slice, columns: slice) -> Array:
        return self.of(self.inner.read(rows, columns))


@dataclass(frozen=True)
class MixFit:
    mixes: list[Mixed]  # one for each band of the MS
    explained: Points  # each one's R²
    likeness: Points  # [B,B]: the correlation between their detail
    whitening: Array  # of the sharp bands' detail


def even_mix(sharp: Source) -> Mixed:
    """A first PAN, in which every sharp band has the same contrast, whatever its units."""
    windows = [sharp.read(*span) for span in islice(spread_windows(*sharp.shape[1:], 128), WINDOWS)]
    contrast = np.sum([np.nansum(np.abs(np.diff(window)), (1, 2)) for window in windows], 0)
    return Mixed(sharp, np.divide(contrast.mean(), contrast, out=np.ones_like(contrast), where=contrast > 0))


def _with_bounded_influence(detail: Points) -> Points:
    """Scale down each pixel of [variables,pixels] that would count for more than LARGEST_INFLUENCE in a regression.

    A hot pixel then hardly matters, while a cloud, which has many pixels, is still fitted.
    """
    usual = np.percentile(np.abs(detail), 99, axis=1, keepdims=True) / 3  # about the RMS, if there were no outliers
    sizes = np.abs(np.divide(detail, usual, out=np.zeros_like(detail), where=usual > 0)).max(0)
    limit = max(math.sqrt(LARGEST_INFLUENCE * len(sizes)), 3)
    return detail * (limit / np.maximum(sizes, limit))


def _moments(terms: Source, aligned: Scene, sampled: Sampled, bounded: bool) -> tuple[Points, ...]:
    """The means, the detail's products and the Laplacians' mean products, of the downsampled terms and the MS."""
    values, details, finest = [], [], []
    for span, window in sampled:
        image, _ = read_warped(terms, *span, aligned.warp)
        grids = replace(window.grids, mtf=aligned.grids.mtf).for_pan()
        downsampled = grids.downsample(fill_gaps(image, ~np.isnan(image), PAN_REACH, 0.0))
        stack, observed = np.concatenate([downsampled, window.gap_filled()[0]]), np.asarray(window.observed().any(0))
        inside = erode(observed, 2)
        if not inside.any():  # The scene is tiny, or a sliver.
            inside = np.asarray(~np.isnan(window.ms).all(0))
        level = stack - stack[:, :1, :1]
        values.append(stack[:, inside])
        details.append((level - blur(level, 1.0))[:, inside])
        finest.append(laplacian(level)[:, inside])
    detail, edges = (np.concatenate(each, 1, dtype=np.float64) for each in (details, finest))
    edges = _with_bounded_influence(edges)
    if bounded:
        detail = _with_bounded_influence(detail)
    return np.concatenate(values, 1).mean(1, np.float64), detail @ detail.T, edges @ edges.T / edges.shape[1]


def fit_mixes(sharp: Source, aligned: Scene, sampled: Sampled, pixels: int, bounded: bool = True) -> MixFit:
    """Regress the detail of each band of the MS on that of the sharp bands. The whole sample has so many `pixels`.

    With `bounded`, no pixel has more than LARGEST_INFLUENCE.
    """
    terms = Paired(sharp) if sharp.shape[0] <= MOST_PAIRED and pixels >= LEAST_PAIRED_PIXELS else sharp
    count = terms.shape[0]
    means, moments, finest = _moments(terms, aligned, sampled, bounded)
    weights = regress(moments, count)
    levels = means[count:] - means[:count] @ weights
    products = weights.T @ moments[:count, :count] @ weights
    powers = products.diagonal() + 1e-300
    mixes = [Mixed(sharp, own.astype(np.float32), float(level)) for own, level in zip(weights.T, levels, strict=True)]
    scale = np.sqrt(powers)
    whitening = whitening_of(finest[: sharp.shape[0], : sharp.shape[0]])
    return MixFit(mixes, powers / (moments.diagonal()[count:] + 1e-30), products / scale / scale[:, None], whitening)


def alike_bands(fit: MixFit) -> list[list[int]]:
    """Lists of bands that can share a mix. Each uses that of its best explained band, whatever the bands' order."""
    left, found = np.argsort(-fit.explained, kind="stable").tolist(), []
    while left:
        leader, *others = left
        found.append([leader, *(band for band in others if fit.likeness[leader, band] >= ALIKE)])
        left = [band for band in others if band not in found[-1]]
    return found


def _towards_nominal(alignment: Alignment, nominal: float) -> Alignment:
    """Take the sensor's `nominal` MTF gain in place of the measured one, unless the two clearly differ.

    A mix of other bands measures the blur poorly. Ground that it does not explain passes for blur or for sharpness.
    """
    if alignment.gain is None:
        return alignment
    expected = mtf_sigma(1, nominal)
    difference = mtf_sigma(1, alignment.gain) - expected
    trust = np.clip(abs(difference) / BLUR_ERROR - 1, 0, 1)
    return replace(alignment, gain=round(mtf_gain(expected + trust * difference), GAIN_DIGITS))


def sample_for_mixes(sampled: Sampled) -> tuple[Sampled, int]:
    """At most WINDOWS of the windows, and the MS pixels that all of them observe."""
    return sampled[:: -(-len(sampled) // WINDOWS)], sum(window.observed().any(0).sum() for _, window in sampled)


def split_scene(scene: Scene, options: Options, info: ModelInfo, workers: Workers) -> list[Piece]:
    """The first pass for a sharp image of several bands."""

    def measured(pan: Mixed) -> tuple[Alignment, Sampled]:
        alignment, sampled = measure_scene(replace(scene, pan=pan), options, workers, info)
        return _towards_nominal(alignment, scene.grids.for_pan().mtf[0]), sampled

    def fitted(alignment: Alignment, sampled: Sampled) -> MixFit:
        aligned, (few, pixels) = as_measured(replace(scene, pan=even), alignment, options), sample_for_mixes(sampled)
        # The first pass has hidden the outliers, but small clouds may be the brightest ground that a mix must explain.
        few = [(span, aligned.read(*span) or window) for span, window in few]
        if info.takes_any_bands and (cloud := find_cloud([window for _, window in few])):
            few = [(span, cloud.hide(window)) for span, window in few]
        return fit_mixes(scene.pan, aligned, few, pixels)

    even = even_mix(scene.pan)
    alignment, sampled = measured(even)
    fit = fitted(alignment, sampled)
    if (alignment.fit or 0) < CLEAR_FIT:
        alignment, sampled = measured(fit.mixes[fit.explained.argmax()])
        fit = fitted(alignment, sampled)
    if alignment.warp and options.align != "none":
        # Ground that a mix does not explain can pass for an offset. A real one explains the bands clearly better.
        unmoved = replace(alignment, warp=Warp())
        in_place = fitted(unmoved, sampled)
        if np.mean(1 - fit.explained) > MOST_LEFT_BY_WARP * np.mean(1 - in_place.explained):
            fit, alignment = in_place, unmoved
    # The PAN is aligned only after it is made, so here it is the MS that moves.
    under_pan = as_measured(scene, alignment, options if options.align == "none" else replace(options, align="pan"))

    sharp = SharpBands(scene.pan, fit.whitening)

    def with_pan(bands: list[int]) -> Scene:
        own = under_pan.with_bands(bands[:1])
        pan = LocallyMixed(sharp, fit.mixes[bands[0]].of, own.ms, own.grids)
        return replace(scene, pan=pan).with_bands(bands)

    band_lists = alike_bands(fit)
    scenes = list(map(with_pan, band_lists))
    statistics = [gather_statistics(own, options, alignment, workers, info) for own in scenes]
    statistics = [own.with_agreements(Agreement.for_synthetic_pan) for own in statistics]
    return list(zip(scenes, band_lists, of_one_sensor(statistics), strict=True))
