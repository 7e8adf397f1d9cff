"""The first pass: all that a scene's tiles must share, or their differences would show as seams."""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Span
from unips.errors import InputError
from unips.fusion.align import measure_shift
from unips.fusion.mosaic import MOSAIC, build_mosaic
from unips.fusion.noise import noise_shares
from unips.fusion.radiometry import Radiometry, Sample, fit_radiometry, mix
from unips.imagery.missing import paint_over
from unips.imagery.scene import MS_REACH, Scene, Shift, Window
from unips.imagery.sources import spread_windows
from unips.options import GROUP_BANDS, Options

SAMPLED_PIXELS = 36 * MOSAIC**2  # of the PAN. A smaller scene is read whole
SAMPLED_VALUES = 8_000_000  # of the MS, which binds for hyperspectral cubes


@dataclass(frozen=True)
class Survey:
    """A scene's statistics. Bands are fused in `groups`, each with its own radiometry, noise and mosaic."""

    shift: Shift
    aligned: bool  # whether the shift was measured, and so is known to be right
    groups: list[slice]
    radiometries: list[Radiometry]
    noise: list[Array]
    mosaics: list[Array]
    fullest: Span  # the sampled window with the most valid pixels
    has_gaps: bool
    has_zeros: bool  # whether 0 is a common valid value of some band


def band_groups(bands: int) -> list[slice]:
    count = -(-bands // GROUP_BANDS)
    return [slice(bands * index // count, bands * (index + 1) // count) for index in range(count)]


def _sample(scene: Scene) -> tuple[dict[tuple[int, int], tuple[Span, Window]], bool]:
    """Windows with valid pixels, by their corner; and whether any missing pixel was met."""
    side = max(MOSAIC, round(32 * scene.grids.ratio))
    windows, pixels, values, gaps = {}, 0, 0, False
    for span in spread_windows(*scene.pan.shape[1:], side):
        window = scene.read(*span)
        gaps = gaps or window is None or not window.valid.all()
        if window is not None:
            windows[span[0].start, span[1].start] = span, window
            pixels, values = pixels + window.footprint.sum(), values + window.ms.size
            if pixels >= SAMPLED_PIXELS or values >= SAMPLED_VALUES or len(windows) >= 144:
                break
    return windows, gaps


def _fit_group(windows: list[Window], bands: slice) -> tuple[Radiometry, Array, Array]:
    windows = [window.bands(bands) for window in windows]
    # A band with no valid pixel at all must not void the others.
    present = np.any([~np.isnan(window.ms).all((1, 2)) for window in windows], 0)
    painted = [window.painted() for window in windows]
    masks = [window.observed()[present].all(0) for window in windows]
    if not any(mask.any() for mask in masks):  # slivers: anything is better than nothing
        masks = [~np.isnan(window.ms).all(0) | ~present.any() for window in windows]
    samples = [Sample(ms, low, np.asarray(mask)) for (ms, _, low), mask in zip(painted, masks, strict=True)]
    radiometry = fit_radiometry(samples)

    def read(index: int) -> Array:
        ms = windows[index].ms
        ms = paint_over(ms, ~np.isnan(ms), MS_REACH, radiometry.mean[:, None, None])
        return upsample(radiometry, windows[index], ms)[1]

    return radiometry, noise_shares(radiometry, samples), build_mosaic([window.footprint for window in windows], read)


def upsample(radiometry: Radiometry, window: Window, ms: Array) -> tuple[Array, Array]:
    """x↑, from the window's painted MS: in the sensor's units less the scene's mean, and in standard form."""
    centred = window.grids.restore(ms - radiometry.mean[:, None, None])
    return centred, mix(centred, radiometry.forward)


def survey_scene(scene: Scene, options: Options) -> Survey:
    sampled, has_gaps = _sample(scene)
    if not sampled:
        raise InputError(
            f"{' and '.join(scene.names)} have no valid pixel in common; "
            "if a value is wrongly taken for fill, set nodata"
        )
    spans, windows = map(list, zip(*(sampled[corner] for corner in sorted(sampled)), strict=True))
    measured = measure_shift(windows) if options.align == "auto" else None
    shift = measured or (0, 0)
    if any(shift):
        windows = [scene.read(rows, columns, shift) or w for (rows, columns), w in zip(spans, windows, strict=True)]

    groups = band_groups(scene.ms.shape[0])
    radiometries, noise, mosaics = map(list, zip(*(_fit_group(windows, bands) for bands in groups), strict=True))
    if getattr(scene.ms, "interpolated", False):
        # Its aliasing belongs to its old grid, and no longer cancels the reduced PAN's.
        noise = [np.append(np.float32(1), shares[1:]) for shares in noise]
    fullest = max(zip(spans, windows, strict=True), key=lambda pair: pair[1].footprint.sum())[0]
    zeros = np.sum([(window.ms == 0).sum((1, 2)) for window in windows], 0).max()
    has_zeros = bool(zeros > 0.001 * sum(window.ms[0].size for window in windows))
    return Survey(shift, measured is not None, groups, radiometries, noise, mosaics, fullest, has_gaps, has_zeros)
