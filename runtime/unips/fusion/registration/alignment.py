"""Co-registering a scene: the offset between its PAN and its MS, and the MS's blur relative to the PAN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Points, Span
from unips.fusion.registration.displacement import Nodes, estimate_displacement, measure_window
from unips.fusion.registration.matching import FEWEST_PIXELS, LEAST_FIT_FOR_GAIN, Match, Patch, match
from unips.fusion.registration.search import find_offset
from unips.imagery.geometry.warp import DisplacementField, Warp, WarpedSource
from unips.imagery.scene import Scene, Window
from unips.resampling.grids import Grids
from unips.resampling.mtf import DEFAULT_MTF, mtf_sigma
from unips.workers import Workers

SMALLEST_OFFSET = 0.15  # PAN pixels. Less is within the estimate's error, and not worth resampling for
LEAST_FIT = 0.3  # R² below which a window's two images do not show the same ground
MOST_WINDOWS = 20
GAIN_DIGITS = 3  # the gain is rounded as it is printed, so that passing it back as `--mtf` gives the same result


@dataclass(frozen=True)
class Alignment:
    """`warp` takes the PAN onto the MS. `fit` is the R² of their detail, and is None with too little texture."""

    warp: Warp
    gain: float | None  # the MS's MTF gain, or None if it could not be measured
    fit: float | None

    @property
    def matches(self) -> bool:
        return self.fit is not None and self.fit >= LEAST_FIT


def _median(values: Sequence[float | Points], matches: Sequence[Match]) -> Points:
    """The median of one value for each window, weighted by the window's size."""
    votes = [-(-found.pixels // FEWEST_PIXELS) for found in matches]
    return np.median(np.repeat(np.array(values), votes, 0), 0)


def _has_structure(patch: Patch) -> bool:
    """Whether the PAN shows ground, and not only noise, whose differences do not grow with distance."""
    pan, far = patch.pan[0, ::4], round(4 * patch.grids.ratio)
    return bool(np.abs(pan[:, far:] - pan[:, :-far]).mean() > 1.5 * np.abs(np.diff(pan)).mean())


def _summarise(warp: Warp, patches: Sequence[Patch], results: Sequence[Match | None]) -> Alignment:
    """Combine the windows' gains and fits into the scene's."""
    informative = [
        found
        for found, patch in zip(results, patches, strict=True)
        if found and (found.fit >= LEAST_FIT or _has_structure(patch))
    ]
    if not informative:
        return Alignment(warp, None, None)
    close = [found for found in informative if found.fit >= LEAST_FIT_FOR_GAIN]
    gain = round(float(_median([found.gain for found in close], close)), GAIN_DIGITS) if close else None
    # Water and cloud fit poorly in any scene, so it is judged by its better half.
    better = sorted(informative, key=lambda found: found.fit)[len(informative) // 2 :]
    return Alignment(warp, gain, round(max(float(_median([found.fit for found in better], better)), 0), 2))


def _subsample(items: Sequence[tuple[Span, Window]]) -> Sequence[tuple[Span, Window]]:
    """At most MOST_WINDOWS of the windows, evenly spaced."""
    return items[:: -(-len(items) // MOST_WINDOWS)]


def measure_alignment(
    scene: Scene, sampled: Sequence[tuple[Span, Window]], follow: bool, workers: Workers
) -> Alignment:
    """Measure it on windows of the scene as delivered. Only with `follow` is a displacement field estimated."""
    spans, patches = zip(*((span, Patch.of(window)) for span, window in _subsample(sampled)), strict=True)
    offsets = [find_offset(patch) for patch in patches]
    sure = [offset for offset, is_sure in offsets if is_sure]
    starts = [np.median(sure, 0) if sure and not is_sure else offset for offset, is_sure in offsets]
    results = list(workers.map(lambda pair: match(*pair), zip(patches, starts, strict=True)))

    # An offset that varies within a window lowers its fit, so a window with a clear peak counts whatever its fit.
    found = {
        index: result
        for index, result in enumerate(results)
        if result and (result.fit >= LEAST_FIT or offsets[index][1])
    }
    if not found:
        return _summarise(Warp(), patches, results)
    matches = list(found.values())
    offset, displacement = _median([one.offset for one in matches], matches), None
    if follow:
        sigma = mtf_sigma(1, max(float(_median([one.gain for one in matches], matches)), DEFAULT_MTF / 2))
        corners = [(rows.start, columns.start) for rows, columns in spans]
        sampled_nodes = Nodes.join(
            [measure_window(patches[i], corners[i], one.offset, sigma) for i, one in found.items()]
        )
        displacement = estimate_displacement(scene, sampled_nodes, offset, sigma, workers)
    down, right = (offset * scene.grids.ratios).round(2).tolist()
    if displacement is None and np.hypot(down, right) < SMALLEST_OFFSET:
        down = right = 0
    return _summarise(Warp((down, right), displacement), patches, results)


def measure_again(alignment: Alignment, aligned: Sequence[tuple[Span, Window]], workers: Workers) -> Alignment:
    """Measure the gain and the fit again on warped windows, since uncorrected displacement looks like blur."""
    patches = [Patch.of(window) for _, window in _subsample(aligned)]
    return _summarise(alignment.warp, patches, list(workers.map(lambda patch: match(patch, np.zeros(2)), patches)))


def align_scene(scene: Scene, warp: Warp, mode: str) -> Scene:
    """The scene with its PAN moved for "auto", its MS for "pan", and neither for "none"."""
    if mode == "none" or not warp:
        return scene
    if mode == "auto":
        return replace(scene, warp=warp)
    # A constant offset only changes where the MS's grid lies, so no pixel of it is resampled.
    rows, columns, ms = scene.grids.rows, scene.grids.columns, scene.ms
    if field := warp.displacement:
        back = (-field.offsets / scene.grids.ratios[:, None, None]).astype(np.float32)
        inverse = DisplacementField(back, rows.to_coarse(field.rows), columns.to_coarse(field.columns))
        ms = WarpedSource(ms, Warp(displacement=inverse))
    rows, columns = (replace(a, origin=a.origin - by) for a, by in zip((rows, columns), warp.offset, strict=True))
    return replace(scene, ms=ms, grids=Grids(rows, columns, scene.grids.mtf))
