"""Co-registering a scene: the offset between its PAN and its MS, and the MS's blur relative to the PAN."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Points, Span
from unips.fusion.registration.appearance import Ground, band_levels, find_land
from unips.fusion.registration.bands import BandOffsets, find_bands_apart
from unips.fusion.registration.blocks import match_blocks, to_pixels
from unips.fusion.registration.displacement import RIGID, Estimate, estimate_displacement, is_rigid_at, offset_varies
from unips.fusion.registration.ground import find_ground, ground_offset
from unips.fusion.registration.matching import FEWEST_PIXELS, LEAST_FIT_FOR_GAIN, Match, Patch, match
from unips.fusion.registration.motion import Blocks
from unips.fusion.registration.optical_flow import Nodes, measure_window
from unips.fusion.registration.search import find_offset
from unips.imagery.geometry.warp import DisplacementField, Warp, WarpedSource
from unips.imagery.scene import Scene, SceneWindow
from unips.resampling.grids import Grids
from unips.resampling.mtf import DEFAULT_MTF, mtf_sigma
from unips.workers import Workers

SMALLEST_OFFSET = 0.15  # An offset of fewer PAN pixels is within the estimate's error, and not worth resampling for.
LEAST_FIT = 0.3  # Below this R², a window's two images do not show the same ground.
MOST_WINDOWS = 20
FEWEST_BLOCKS_FOR_FIELD = 30  # Fewer blocks of ground cannot tell displacement from their own noise.
STRAY_BLOCK = 0.35  # A block that lies more MS pixels than this from the ground's offset is not ground.
GAIN_DIGITS = 3  # The gain is rounded as it is printed, so that passing it back as `--mtf` gives the same result.


@dataclass(frozen=True)
class Alignment:
    """`warp` takes the PAN onto the MS. `fit` is the R² of their detail, and is None with too little texture."""

    warp: Warp
    gain: float | None  # the MS's MTF gain, or None if it could not be measured
    fit: float | None
    has_motion: bool = False  # whether clouds or waves were left out of the measurement
    bands_apart: BandOffsets = ()  # empty unless the MS's bands do not line up with each other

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


def _gain(matches: Sequence[Match]) -> float | None:
    """The median MTF gain of the windows that fit closely enough to tell it."""
    close = [found for found in matches if found.fit >= LEAST_FIT_FOR_GAIN]
    return round(float(_median([found.gain for found in close], close)), GAIN_DIGITS) if close else None


def _summarise(patches: Sequence[Patch], results: Sequence[Match | None]) -> Alignment:
    """Combine the windows' gains and fits into the scene's. The result has no warp."""
    informative = [
        found
        for found, patch in zip(results, patches, strict=True)
        if found and (found.fit >= LEAST_FIT or _has_structure(patch))
    ]
    if not informative:
        return Alignment(Warp(), None, None)
    # Water and cloud fit poorly in any scene, so it is judged by its better half.
    better = sorted(informative, key=lambda found: found.fit)[len(informative) // 2 :]
    fit = round(max(float(_median([found.fit for found in better], better)), 0), 2)
    return Alignment(Warp(), _gain(informative), fit)


def _subsample(items: Sequence[tuple[Span, SceneWindow]]) -> Sequence[tuple[Span, SceneWindow]]:
    """At most MOST_WINDOWS of the windows, evenly spaced."""
    return items[:: -(-len(items) // MOST_WINDOWS)]


def _warp(scene: Scene, offset: Points, displacement: DisplacementField | None = None) -> Warp:
    """The warp for an `offset` in MS pixels. A small offset with no displacement gives none."""
    down, right = (offset * scene.grids.ratios).round(2).tolist()
    if displacement is None and np.hypot(down, right) < SMALLEST_OFFSET:
        return Warp()
    return Warp((down, right), displacement)


def _sigma(gain: float) -> float:
    """The blur with which the PAN is downsampled for measuring displacement, in MS pixels."""
    return mtf_sigma(1, max(gain, DEFAULT_MTF / 2))


@dataclass(frozen=True)
class _Sample:
    """Sampled windows, with their `corners` [windows,2] in the scene, and the offset at which each search starts."""

    patches: list[Patch]
    corners: Points
    starts: list[Points]

    def with_window(self, span: Span, window: SceneWindow) -> "_Sample":
        """The sample with one more window."""
        patch, corner = Patch.of(window), [span[0].start, span[1].start]
        return _Sample([*self.patches, patch], np.vstack([self.corners, corner]), [*self.starts, find_offset(patch)[0]])


def _match_ground(patch: Patch, block_offsets: Points, ground: Ground) -> Match | None:
    """Match a window on those of its ground's blocks that agree. One cloud's edge would outweigh them all."""
    is_ground = ground.blocks(patch) & ~np.isnan(block_offsets[0])
    if not is_ground.any():
        return None
    start = np.median(block_offsets[:, is_ground], 1)
    agree = is_ground & (np.hypot(*(block_offsets - start[:, None])) < STRAY_BLOCK)
    return match(replace(patch, selected=to_pixels(agree, patch.valid.shape)), start)


def _keep_to_the_ground(
    scene: Scene, sample: _Sample, estimate: Estimate, workers: Workers
) -> tuple[Estimate, list[Match | None]]:
    """Check an `estimate` from whole windows against their blocks, and correct it if clouds or waves have pulled it.

    If they are told from the ground by their looks, each window's match on its ground alone is returned too.
    """
    patches, levels = sample.patches, band_levels([patch.ms for patch in sample.patches])
    offsets = list(workers.map(lambda pair: match_blocks(*pair), zip(patches, sample.starts, strict=True)))
    blocks = Blocks.of(patches, sample.corners, offsets, levels)
    if land := find_land(scene, blocks.looks, levels):
        sample = sample.with_window(*land)
        patches, offsets = sample.patches, [*offsets, match_blocks(sample.patches[-1], sample.starts[-1])]
        blocks = Blocks.of(patches, sample.corners, offsets, levels)

    ground, matches = find_ground(blocks, levels), list[Match | None]()
    kept = ground.includes(blocks.looks) if ground else np.ones(blocks.offsets.shape[1], bool)
    nodes = Nodes(blocks.positions[:, kept], blocks.offsets[:, kept], np.ones(kept.sum()))
    if ground:
        estimate = replace(estimate, nodes=nodes, offset=ground_offset(blocks, ground), ground=ground)
        matches = list(workers.map(lambda pair: _match_ground(*pair, ground), zip(patches, offsets, strict=True)))

    # Part of the scene may be aligned as delivered. But blocks are too noisy to overrule one small, even offset.
    is_small_and_even = not ground and np.hypot(*estimate.offset) < 2 * RIGID and not offset_varies(estimate.nodes)
    if not is_small_and_even and is_rigid_at(nodes, np.zeros(2)):
        return replace(estimate, offset=np.zeros(2), rigid=True), matches
    return replace(estimate, rigid=is_rigid_at(nodes, estimate.offset)), matches


def measure_alignment(
    scene: Scene, sampled: Sequence[tuple[Span, SceneWindow]], follow: bool, workers: Workers
) -> Alignment:
    """Measure it on windows of the scene as delivered. Only with `follow` is a displacement field estimated."""
    spans, windows = zip(*_subsample(sampled), strict=True)
    patches, corners = [Patch.of(window) for window in windows], np.array([(y.start, x.start) for y, x in spans])
    offsets = list(workers.map(find_offset, patches))
    sure = [offset for offset, is_sure in offsets if is_sure]
    starts = [np.median(sure, 0) if sure and not is_sure else offset for offset, is_sure in offsets]
    results = list(workers.map(lambda pair: match(*pair), zip(patches, starts, strict=True)))
    alignment = replace(_summarise(patches, results), bands_apart=find_bands_apart(windows, patches, starts, workers))

    # An offset that varies within a window lowers its fit, so a window with a clear peak counts whatever its fit.
    found = {
        index: result
        for index, result in enumerate(results)
        if result and (result.fit >= LEAST_FIT or offsets[index][1])
    }
    if not found:
        return alignment
    matches = list(found.values())
    offset = _median([one.offset for one in matches], matches)

    sigma = _sigma(float(_median([one.gain for one in matches], matches)))
    flows = workers.map(lambda index: measure_window(patches[index], corners[index], found[index].offset, sigma), found)
    nodes = Nodes.join(list(flows))
    if not _warp(scene, offset) and not offset_varies(nodes):
        return alignment  # nothing would be moved, so there is nothing to check
    estimate = Estimate(nodes, offset, sigma, rigid=False, ground=None)
    estimate, on_ground = _keep_to_the_ground(scene, _Sample(patches, corners, starts), estimate, workers)
    if (gain := _gain([one for one in on_ground if one])) is not None:
        alignment, estimate = replace(alignment, gain=gain), replace(estimate, sigma=_sigma(gain))
    if estimate.ground and (estimate.rigid or len(estimate.nodes.weights) < FEWEST_BLOCKS_FOR_FIELD):
        follow = False  # a field would follow only noise, or the haze that passed for ground
    if alignment.bands_apart:
        follow = False  # a field would follow whichever band has the most contrast in each place
    displacement = estimate_displacement(scene, estimate, [span for span, _ in sampled], workers) if follow else None
    return replace(alignment, warp=_warp(scene, estimate.offset, displacement), has_motion=bool(estimate.ground))


def measure_again(alignment: Alignment, aligned: Sequence[tuple[Span, SceneWindow]], workers: Workers) -> Alignment:
    """Measure the gain and the fit again on warped windows, since uncorrected displacement looks like blur."""
    patches = [Patch.of(window) for _, window in _subsample(aligned)]

    def match_aligned(patch: Patch) -> Match | None:
        if alignment.has_motion:  # what moves was not warped into place
            in_place = np.hypot(*match_blocks(patch, np.zeros(2))) < STRAY_BLOCK
            patch = replace(patch, selected=to_pixels(in_place, patch.valid.shape))
        return match(patch, np.zeros(2))

    again = _summarise(patches, list(workers.map(match_aligned, patches)))
    return alignment if again.fit is None else replace(alignment, gain=again.gain, fit=again.fit)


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
