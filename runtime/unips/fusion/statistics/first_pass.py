"""The first pass: all that a scene's tiles must share, or their differences would show as seams."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Span
from unips.console import counted
from unips.errors import EmptyError, InputError
from unips.fusion.registration.alignment import Alignment, align_scene, measure_again, measure_alignment
from unips.fusion.statistics.mosaic import MOSAIC, build_mosaic
from unips.fusion.statistics.optics import Agreement, measure_agreement
from unips.fusion.statistics.outliers import find_ceiling, hide_outliers, pan_trust
from unips.fusion.statistics.peak import Peak, find_peak, over_peak
from unips.fusion.statistics.radiometry import Radiometry, Sample, fit_radiometry, mix
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.scene import MS_REACH, Scene, Window
from unips.inference.bundle import LARGEST_MOSAIC, NANO, PAPER, PATCH
from unips.limits import GROUP_BANDS, largest_uncut
from unips.options import Options
from unips.workers import SERIAL, Workers

SAMPLED_PIXELS = 36 * MOSAIC**2  # of the PAN. A smaller scene is read whole
SAMPLED_VALUES = 8_000_000  # of the MS. This is the limit that hyperspectral cubes reach first
MOST_WINDOWS = 144
WINDOW = 64  # MS pixels a side at least, to leave room for a large offset

Sampled = list[tuple[Span, Window]]


@dataclass(frozen=True)
class Group:
    """Up to 16 bands that are fused together, and their statistics."""

    bands: slice
    radiometry: Radiometry
    agreement: Agreement
    black_levels: Array  # [B]: each band's value for no light, or NaN if the band has negative values


@dataclass(frozen=True)
class SceneStatistics:
    """What the first pass found."""

    alignment: Alignment
    groups: list[Group]
    mosaics: list[Array]  # one for each group, and none if the options are fast
    pan_black: float  # 0, or the PAN's lowest value if that is negative
    pan_ceiling: float  # the value from which the PAN is saturated
    highest: float  # of the MS's values
    fullest: Span  # the sampled window with the most valid pixels
    has_gaps: bool
    has_zeros: bool  # whether 0 is a common valid value of some band
    peak: Peak | None = None  # only for the paper's network

    def with_agreements(self, change: Callable[[Agreement], Agreement]) -> "SceneStatistics":
        """A copy in which `change` has been applied to each group's agreement."""
        return replace(self, groups=[replace(group, agreement=change(group.agreement)) for group in self.groups])


def band_groups(bands: int) -> list[slice]:
    """The fewest groups of about equal size that hold at most 16 bands each."""
    count = -(-bands // GROUP_BANDS)
    return [slice(bands * index // count, bands * (index + 1) // count) for index in range(count)]


def as_measured(scene: Scene, alignment: Alignment, options: Options) -> Scene:
    """The scene as it is fused: aligned, and with the blur that was measured unless the user gave one."""
    scene = align_scene(scene, alignment.warp, options.align)
    if options.states_blur or alignment.gain is None:
        return scene
    return replace(scene, grids=replace(scene.grids, mtf=(alignment.gain,)))


def _sample(scene: Scene) -> tuple[Sampled, bool]:
    """Windows with valid pixels, in the scene's order; and whether any missing pixel was met."""
    side = max(MOSAIC, round(WINDOW * scene.grids.ratio))
    sampled, pixels, values, gaps = Sampled(), 0, 0, scene.coverage is not None
    spans, count = scene.windows_to_search(side)
    for span in counted(spans, "looking for data", count):
        window = scene.read(*span)
        gaps = gaps or window is None or not window.valid.all()
        if window is not None:
            sampled.append((span, window))
            pixels += window.footprint.sum()
            values += window.ms.size
            if pixels >= SAMPLED_PIXELS or values >= SAMPLED_VALUES or len(sampled) >= MOST_WINDOWS:
                break
    if not sampled:
        raise EmptyError(
            f"{' and '.join(scene.names)} have no valid pixel in common; "
            "if a value is wrongly taken for fill, set nodata"
        )
    return sorted(sampled, key=lambda item: (item[0][0].start, item[0][1].start)), gaps


def _without_outliers(sampled: Sampled) -> Sampled:
    spans, windows = zip(*sampled, strict=True)
    return list(zip(spans, hide_outliers(windows), strict=True))


def _read_again(scene: Scene, sampled: Sampled, workers: Workers) -> Sampled:
    """The same windows of another version of the scene, or the old ones if none has a valid pixel there."""
    spans = [span for span, _ in sampled]
    windows = workers.map(lambda span: scene.read(*span), spans)
    again = [(span, window) for span, window in zip(spans, windows, strict=True) if window is not None]
    return _without_outliers(again) if again else sampled


def _fit_group(windows: list[Window], bands: slice, black_levels: Array, ceiling: float) -> Group:
    """The statistics of one group of bands."""
    windows = [window.bands(bands) for window in windows]
    # A band with no valid pixel at all must not void the others.
    present = np.any([~np.isnan(window.ms).all((1, 2)) for window in windows], 0)
    masks = [window.observed()[present].all(0) for window in windows]
    if not any(mask.any() for mask in masks):  # The scene is a sliver, so use whatever MS there is.
        masks = [~np.isnan(window.ms).all(0) | ~present.any() for window in windows]
    samples, unsaturated = [], []
    for window, mask in zip(windows, masks, strict=True):
        ms, pan, downsampled_pan = window.gap_filled()
        trusted = np.greater(pan_trust(pan >= ceiling, window.grids), 0.8)
        samples.append(Sample(ms, downsampled_pan, np.asarray(mask)))
        unsaturated.append(Sample(ms, downsampled_pan, (mask & trusted).reshape(mask.shape)))
    return Group(bands, fit_radiometry(samples), measure_agreement(unsaturated), black_levels[bands])


def _mosaic(windows: list[Window], group: Group) -> Array:
    """The mosaic that MiT reads for one group of bands."""
    windows, radiometry = [window.bands(group.bands) for window in windows], group.radiometry

    def read(index: int) -> Array:
        """A window's upsampled MS, in normalised components."""
        ms, mean = windows[index].ms, radiometry.mean[:, None, None]
        centred = fill_gaps(ms, ~np.isnan(ms), MS_REACH, mean) - mean
        return mix(windows[index].grids.upsample_deconvolved(centred), radiometry.forward)

    return build_mosaic([window.footprint for window in windows], read)


def _paper_mosaics(
    scene: Scene, windows: list[Window], groups: list[Group], peak: Peak, tile: int | None
) -> list[Array]:
    """What the paper's MiT reads for each group: the PAN and x↑, of the whole scene if that is one tile of patches."""
    bands, height, width = scene.shape
    is_one_tile = max(height, width) <= min(tile or largest_uncut(bands), LARGEST_MOSAIC)
    whole = (
        scene.read(slice(0, height), slice(0, width)) if is_one_tile and height % PATCH == width % PATCH == 0 else None
    )

    def read(window: Window, group: Group) -> Array:
        pan, ms = over_peak(window.bands(group.bands), group.radiometry, peak)
        return np.concatenate([pan, window.grids.upsample_nearest(ms)])

    def mosaic(group: Group) -> Array:
        return build_mosaic([window.footprint for window in windows], lambda index: read(windows[index], group))

    return [read(whole, group) if whole else mosaic(group) for group in groups]


def of_one_sensor(all_statistics: list[SceneStatistics]) -> list[SceneStatistics]:
    """Give all groups of bands one estimate of what the sensor added: that of the group that best fits its PAN."""
    agreements = [group.agreement for statistics in all_statistics for group in statistics.groups]
    added = min(agreements, key=lambda agreement: agreement.unseen).added
    return [statistics.with_agreements(lambda own: replace(own, added=added)) for statistics in all_statistics]


def _aligned(scene: Scene, sampled: Sampled, alignment: Alignment, options: Options, workers: Workers) -> Sampled:
    """The sampled windows after co-registration."""
    if not alignment.warp or options.align == "none":
        return sampled
    return _read_again(align_scene(scene, alignment.warp, options.align), sampled, workers)


def _measure(scene: Scene, sampled: Sampled, options: Options, workers: Workers) -> tuple[Alignment, Sampled]:
    alignment = measure_alignment(scene, sampled, follow=options.align != "none", workers=workers)
    sampled = _aligned(scene, sampled, alignment, options, workers)
    return measure_again(alignment, sampled, workers) if alignment.warp.displacement else alignment, sampled


def measure_scene(scene: Scene, options: Options, workers: Workers = SERIAL) -> tuple[Alignment, Sampled]:
    """The alignment alone, and the sampled windows under it."""
    return _measure(scene, _without_outliers(_sample(scene)[0]), options, workers)


def gather_statistics(
    scene: Scene, options: Options, alignment: Alignment | None = None, workers: Workers = SERIAL, family: str = NANO
) -> SceneStatistics:
    """Run the first pass on a scene with a PAN, for a network of this `family`.

    The `alignment` is measured, unless it is given.
    """
    if options.peak is not None and family != PAPER:
        raise InputError("peak is for the paper's network, and this model finds its own scale: leave it out")
    sampled, has_gaps = _sample(scene)
    delivered = [window for _, window in sampled]
    signed = np.any([(window.ms < 0).any((1, 2)) for window in delivered], 0)
    black_levels = np.where(signed, np.nan, scene.black_levels or 0).astype(np.float32)
    highest = max(float(np.nanmax(window.ms)) for window in delivered)
    zeros = np.sum([(window.ms == 0).sum((1, 2)) for window in delivered], 0).max()
    has_zeros = bool(zeros > 0.001 * sum(window.ms[0].size for window in delivered))

    sampled = _without_outliers(sampled)
    ceiling = find_ceiling([window for _, window in sampled])
    peak = find_peak([window for _, window in sampled], options.peak, scene.peak) if family == PAPER else None
    black = min(float(np.fmin.reduce(window.pan, None, initial=0)) for _, window in sampled)
    if alignment is None:
        alignment, sampled = _measure(scene, sampled, options, workers)
    else:
        sampled = _aligned(scene, sampled, alignment, options, workers)
    has_gaps = has_gaps or not all(window.valid.all() for _, window in sampled)

    scene = as_measured(scene, alignment, options)
    windows = [replace(window, grids=replace(window.grids, mtf=scene.grids.mtf)) for _, window in sampled]
    groups = [_fit_group(windows, bands, black_levels, ceiling) for bands in band_groups(scene.ms.shape[0])]
    if peak:
        mosaics = _paper_mosaics(scene, windows, groups, peak, options.tile)
    else:
        mosaics = [] if options.fast else [_mosaic(windows, group) for group in groups]
    fullest = max(sampled, key=lambda item: item[1].footprint.sum())[0]
    statistics = SceneStatistics(
        alignment, groups, mosaics, black, ceiling, highest, fullest, has_gaps, has_zeros, peak
    )
    return of_one_sensor([statistics])[0]
