"""The first pass: all that a scene's tiles must share, or their differences would show as seams."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from unips.arrays import Array, Span
from unips.console import counted
from unips.errors import EmptyError, InputError
from unips.fusion.registration.alignment import Alignment, align_scene, measure_again, measure_alignment
from unips.fusion.statistics import legacy
from unips.fusion.statistics.band_kinds import BandKinds, sort_bands
from unips.fusion.statistics.clouds import Cloud, find_cloud
from unips.fusion.statistics.haze import Haze, measure_haze
from unips.fusion.statistics.mosaic import MOSAIC, build_mosaic, part_of
from unips.fusion.statistics.optics import Agreement, measure_agreement
from unips.fusion.statistics.outliers import find_ceiling, hide_outliers, pan_trust
from unips.fusion.statistics.peak import Peak, find_peak, over_peak
from unips.fusion.statistics.radiometry import Radiometry, Sample, fit_radiometry, mix
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.scene import MS_REACH, Scene, SceneWindow
from unips.imagery.sources import shifted, spread_windows
from unips.inference.bundle import LARGEST_MOSAIC, PAPER, PATCH, ModelInfo
from unips.inference.no_network import NO_MODEL
from unips.limits import GROUP_BANDS, largest_uncut
from unips.options import Options
from unips.workers import SERIAL, Workers

SAMPLED_PIXELS = 36 * MOSAIC**2  # So many of the PAN's pixels are sampled. A smaller scene is read whole.
SAMPLED_VALUES = 8_000_000  # Sampling also stops at so many values of the MS, which a cube reaches first.
MOST_WINDOWS = 144
WINDOW = 64  # A window has at least so many MS pixels a side, to leave room for a large offset.
LEAST_SHARED = 0.25  # If less than this share of the pixels is valid in all bands, gap-filled ones are measured too.

Sampled = list[tuple[Span, SceneWindow]]


@dataclass(frozen=True)
class Group:
    """Bands that are fused together, and their statistics."""

    bands: list[int]
    radiometry: Radiometry
    agreement: Agreement
    black_levels: Array  # [B]: each band's value for no light, or NaN if the band has negative values
    haze: Haze | None = None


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
    kinds: BandKinds
    peak: Peak | None = None  # only for the paper's network
    cloud: Cloud | None = None  # one that only the PAN shows

    def with_agreements(self, change: Callable[[Agreement], Agreement]) -> "SceneStatistics":
        """A copy in which `change` has been applied to each group's agreement."""
        return replace(self, groups=[replace(group, agreement=change(group.agreement)) for group in self.groups])


def band_groups(kinds: BandKinds, info: ModelInfo) -> list[list[int]]:
    """The bands that are fused together: those of one kind, or else runs of about equal size that hold at most 16."""
    if info.takes_any_bands:
        return [bands for bands in (kinds.sound, kinds.gappy, kinds.groundless) if bands]
    bands = len(kinds.sound) + len(kinds.gappy) + len(kinds.groundless)
    count = -(-bands // GROUP_BANDS)
    return [list(range(bands * index // count, bands * (index + 1) // count)) for index in range(count)]


def as_measured(scene: Scene, alignment: Alignment, options: Options) -> Scene:
    """The scene as it is fused: aligned, and with the blur that was measured unless the user gave one."""
    scene = align_scene(scene, alignment.warp, options.align)
    if options.states_blur or alignment.gain is None:
        return scene
    return replace(scene, grids=replace(scene.grids, mtf=(alignment.gain,)))


def _empty(scene: Scene, where: str = "") -> EmptyError:
    return EmptyError(
        f"{' and '.join(scene.names)} have no valid pixel in common{where}; "
        "if a value is wrongly taken for fill, set nodata"
    )


def check_has_data(scene: Scene) -> None:
    """Refuse a scene whose focus has no valid pixel. The first pass itself would find some elsewhere."""
    if scene.focus is None:
        return
    rows, columns = scene.focus
    windows = spread_windows(rows.stop - rows.start, columns.stop - columns.start, MOSAIC)
    if not any(scene.read(shifted(down, rows.start), shifted(across, columns.start)) for down, across in windows):
        raise _empty(scene, " in the part that was asked for")


def _sample(scene: Scene, workers: Workers = SERIAL) -> tuple[Sampled, bool]:
    """Windows with valid pixels, in the scene's order; and whether any missing pixel was met."""
    side = max(MOSAIC, round(WINDOW * scene.grids.ratio))
    sampled, pixels, values, gaps = Sampled(), 0, 0, scene.coverage is not None
    spans, count = scene.windows_to_search(side)
    waiting, most_values = iter(counted(spans, "looking for data", count)), scene.shape[0] * side**2
    while pixels < SAMPLED_PIXELS and values < SAMPLED_VALUES and len(sampled) < MOST_WINDOWS:
        # The threads read only windows that are sure to be needed, so that their number changes nothing.
        needed = min((SAMPLED_PIXELS - pixels) // side**2, (SAMPLED_VALUES - values) // most_values)
        if not (batch := list(islice(waiting, max(min(needed, MOST_WINDOWS - len(sampled)), 1)))):
            break
        for span, window in zip(batch, workers.map(lambda span: scene.read(*span), batch), strict=True):
            gaps = gaps or window is None or not window.valid.all()
            if window is not None:
                sampled.append((span, window))
                pixels += int(np.count_nonzero(window.footprint))
                values += window.ms.size
    if not sampled:
        raise _empty(scene)
    return sorted(sampled, key=lambda item: (item[0][0].start, item[0][1].start)), gaps


def _without_outliers(sampled: Sampled, workers: Workers) -> Sampled:
    spans, windows = zip(*sampled, strict=True)
    return list(zip(spans, hide_outliers(windows, workers), strict=True))


def _read_again(scene: Scene, sampled: Sampled, workers: Workers) -> Sampled:
    """The same windows of another version of the scene, or the old ones if none has a valid pixel there."""
    spans = [span for span, _ in sampled]
    windows = workers.map(lambda span: scene.read(*span), spans)
    again = [(span, window) for span, window in zip(spans, windows, strict=True) if window is not None]
    return _without_outliers(again, workers) if again else sampled


def _windows_of(
    scene: Scene, bands: list[int], sampled: Sampled, cloud: Cloud | None, workers: Workers
) -> list[SceneWindow]:
    """The sampled windows again, with these bands of the co-registered scene."""
    windows = [window for window in workers.map(lambda item: scene.read(*item[0]), sampled) if window]
    windows = windows or [window for _, window in _sample(scene)[0]]
    return hide_outliers([(cloud.hide(window) if cloud else window).bands(bands) for window in windows])


def _fit_group(
    windows: list[SceneWindow], bands: list[int], black_levels: Array, ceiling: float, info: ModelInfo, workers: Workers
) -> Group:
    """The statistics of one group of bands, which are those that the `windows` hold."""
    # A band with no valid pixel at all must not void the others.
    present = np.any([~np.isnan(window.ms).all((1, 2)) for window in windows], 0)
    observed = list(workers.map(lambda window: window.observed()[present], windows))
    masks = [each.all(0) for each in observed]
    if not info.is_legacy and sum(map(np.sum, masks)) < LEAST_SHARED * sum(each.any(0).sum() for each in observed):
        masks = [each.any(0) for each in observed]
    if not any(mask.any() for mask in masks):  # The scene is a sliver, so use whatever MS there is.
        masks = [~np.isnan(window.ms).all(0) | ~present.any() for window in windows]

    def samples_of(index: int) -> tuple[Sample, Sample]:
        """The window's sample, and the same without what lies under a saturated PAN."""
        window, mask = windows[index], np.asarray(masks[index])
        ms, pan, downsampled_pan = window.filled
        trusted = np.greater(pan_trust(pan >= ceiling, window.grids), 0.8)
        return Sample(ms, downsampled_pan, mask), Sample(ms, downsampled_pan, (mask & trusted).reshape(mask.shape))

    samples, unsaturated = zip(*workers.map(samples_of, range(len(windows))), strict=True)
    radiometry, pans = fit_radiometry(samples, workers), [window.pan for window in windows]
    if not info.takes_any_bands:
        return Group(bands, radiometry, legacy.measure_agreement(unsaturated), black_levels)
    agreement = measure_agreement(unsaturated, pans, windows[0].grids, radiometry, workers)
    return Group(bands, radiometry, agreement, black_levels, measure_haze(samples, pans, radiometry, black_levels))


def _mosaic(windows: list[SceneWindow], radiometry: Radiometry) -> Array:
    """The mosaic that MiT reads for one group of bands."""

    def read(index: int) -> Callable[[Span], Array]:
        """What gives a part of a window's upsampled MS, in normalised components."""
        ms, grids, mean = windows[index].ms, windows[index].grids, radiometry.mean[:, None, None]
        centred = fill_gaps(ms, ~np.isnan(ms), MS_REACH, mean) - mean
        if len(ms) > GROUP_BANDS or len(grids.mtf) == 1:
            return partial(grids.for_pan().upsample_deconvolved.part, mix(centred, radiometry.forward))
        return lambda span: mix(grids.upsample_deconvolved.part(centred, span), radiometry.forward)

    return build_mosaic([window.footprint for window in windows], read)


def _paper_mosaic(scene: Scene, windows: list[SceneWindow], group: Group, peak: Peak, tile: int | None) -> Array:
    """What the paper's MiT reads for one group: the PAN and x↑, of the whole scene if that is one tile of patches."""
    bands, height, width = scene.shape
    is_one_tile = max(height, width) <= min(tile or largest_uncut(bands), LARGEST_MOSAIC)

    def read(window: SceneWindow) -> Array:
        pan, ms = over_peak(window, group.radiometry, peak)
        return np.concatenate([pan, window.grids.upsample_nearest(ms)])

    is_patches = height % PATCH == width % PATCH == 0
    if is_one_tile and is_patches and (whole := scene.read(slice(0, height), slice(0, width))):
        return read(whole.bands(group.bands))
    return build_mosaic([window.footprint for window in windows], lambda index: part_of(read(windows[index])))


def of_one_sensor(all_statistics: list[SceneStatistics]) -> list[SceneStatistics]:
    """Give all groups of bands one estimate of what the sensors added: that of the group that best fits its PAN."""
    agreements = [group.agreement for statistics in all_statistics for group in statistics.groups]
    best = min(agreements, key=lambda agreement: agreement.unseen)
    return [statistics.with_agreements(lambda own: replace(best, unseen=own.unseen)) for statistics in all_statistics]


def _aligned(scene: Scene, sampled: Sampled, alignment: Alignment, options: Options, workers: Workers) -> Sampled:
    """The sampled windows after co-registration."""
    if not alignment.warp or options.align == "none":
        return sampled
    return _read_again(align_scene(scene, alignment.warp, options.align), sampled, workers)


def _measure(scene: Scene, sampled: Sampled, options: Options, workers: Workers) -> tuple[Alignment, Sampled]:
    alignment = measure_alignment(scene, sampled, follow=options.align != "none", workers=workers)
    sampled = _aligned(scene, sampled, alignment, options, workers)
    return measure_again(alignment, sampled, workers) if alignment.warp.displacement else alignment, sampled


def _sorted_bands(sampled: Sampled, info: ModelInfo, workers: Workers) -> tuple[BandKinds, Sampled]:
    """The bands' kinds, and the sampled windows with only the sound bands and with no outliers."""
    images = [window.ms for _, window in sampled]
    kinds = BandKinds(list(range(len(images[0])))) if info.is_legacy else sort_bands(images)
    sound = [(span, window.bands(kinds.sound)) for span, window in sampled]
    return kinds, _without_outliers([(span, window) for span, window in sound if window.valid.any()], workers)


def _under_cloud(cloud: Cloud, sampled: Sampled) -> Sampled:
    return [(span, cloud.hide(window)) for span, window in sampled]


def _measure_clear_ground(
    scene: Scene, sampled: Sampled, given: Alignment | None, options: Options, info: ModelInfo, workers: Workers
) -> tuple[Alignment, Sampled, Cloud | None]:
    """The alignment, the sampled windows under it, and any cloud in the PAN, which both then leave out."""
    alignment, aligned = (
        (given, _aligned(scene, sampled, given, options, workers))
        if given
        else _measure(scene, sampled, options, workers)
    )
    cloud = find_cloud([window for _, window in aligned], workers) if info.takes_any_bands else None
    if cloud and not given:
        clear = _under_cloud(cloud, sampled)
        alignment = measure_alignment(scene, clear, follow=False, workers=workers)
        aligned = _aligned(scene, sampled, alignment, options, workers)
    return alignment, _under_cloud(cloud, aligned) if cloud else aligned, cloud


def measure_scene(
    scene: Scene, options: Options, workers: Workers = SERIAL, info: ModelInfo = NO_MODEL
) -> tuple[Alignment, Sampled]:
    """The alignment alone, and the sampled windows under it."""
    kinds, sampled = _sorted_bands(_sample(scene, workers)[0], info, workers)
    sound = scene.with_bands(kinds.sound)
    alignment, sampled, _ = _measure_clear_ground(sound, sampled, None, options, info, workers)
    if sound is not scene:
        sampled = _read_again(align_scene(scene, alignment.warp, options.align), sampled, workers)
    return alignment, sampled


def gather_statistics(
    scene: Scene,
    options: Options,
    alignment: Alignment | None = None,
    workers: Workers = SERIAL,
    info: ModelInfo = NO_MODEL,
) -> SceneStatistics:
    """Run the first pass on a scene with a PAN, for the model that `info` describes.

    The `alignment` is measured, unless it is given.
    """
    if options.peak is not None and info.family != PAPER:
        raise InputError("peak is for the paper's network, and this model finds its own scale: leave it out")
    sampled, has_gaps = _sample(scene, workers)
    delivered = [window for _, window in sampled]
    signed = np.any([(window.ms < 0).any((1, 2)) for window in delivered], 0)
    black_levels = np.where(signed, np.nan, scene.black_levels or 0).astype(np.float32)
    highest = max(float(np.nanmax(window.ms)) for window in delivered)
    zeros = np.sum([(window.ms == 0).sum((1, 2)) for window in delivered], 0).max()
    has_zeros = bool(zeros > 0.001 * sum(window.ms[0].size for window in delivered))

    kinds, sampled = _sorted_bands(sampled, info, workers)
    ceiling = find_ceiling([window for _, window in sampled])
    peak = find_peak([window for _, window in sampled], options.peak, scene.peak) if info.family == PAPER else None
    black = min(float(np.fmin.reduce(window.pan, None, initial=0)) for _, window in sampled)
    sound = scene.with_bands(kinds.sound)
    alignment, sampled, cloud = _measure_clear_ground(sound, sampled, alignment, options, info, workers)
    has_gaps = has_gaps or not all(window.valid.all() for _, window in sampled)
    # From here on, bands are counted among all of the scene's.
    cloud = cloud and replace(cloud, bands=[kinds.sound[band] for band in cloud.bands])
    apart = tuple((kinds.sound[band], down, right) for band, down, right in alignment.bands_apart)
    alignment = replace(alignment, bands_apart=apart) if sound is not scene else alignment

    scene, groups, mosaics = as_measured(scene, alignment, options), list[Group](), list[Array]()
    for bands in band_groups(kinds, info):
        own = scene.with_bands(bands)
        if set(bands) <= set(kinds.sound):
            windows = [window.bands([kinds.sound.index(band) for band in bands]) for _, window in sampled]
        else:
            windows = _windows_of(scene, bands, sampled, cloud, workers)
        windows = [window.with_mtf(own.grids.mtf) for window in windows]
        groups.append(_fit_group(windows, bands, black_levels[bands], ceiling, info, workers))
        if peak:
            mosaics.append(_paper_mosaic(scene, windows, groups[-1], peak, options.tile))
        elif not options.fast:
            mosaics.append(_mosaic(windows, groups[-1].radiometry))
    fullest = max(sampled, key=lambda item: np.count_nonzero(item[1].footprint))[0]
    statistics = SceneStatistics(
        alignment, groups, mosaics, black, ceiling, highest, fullest, has_gaps, has_zeros, kinds, peak, cloud
    )
    return of_one_sensor([statistics])[0]
