"""Scoring one pair: at reduced resolution by Wald's protocol, and at full resolution with no reference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array
from unips.errors import InputError
from unips.evaluation import metrics
from unips.evaluation.classical import METHODS
from unips.evaluation.trials import NdviBands, Trial
from unips.fusion.statistics.first_pass import as_measured, measure_scene
from unips.imagery.scene import Scene, SceneWindow
from unips.imagery.sources import ArraySource
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids
from unips.workers import SERIAL, Workers

REDUCED = "psnr", "ssim", "sam", "ergas", "q2n"
FULL = "d_lambda", "d_s", "qnr", "hqnr", "d_rho"
NDVI = "ndvi"  # It is scored at reduced resolution too, where the bands are known.
MODEL = "unips"
BORDER = 8  # Reduced-resolution scores skip so many pixels at each edge, where resampling is one-sided.


@dataclass(frozen=True)
class TrialScores:
    """Each method's scores, and its result at reduced resolution."""

    scores: dict[str, dict[str, float]]
    truth: Array
    results: dict[str, Array]


def _scene(pan: Array, ms: Array, grids: Grids) -> Scene:
    return Scene(ArraySource(pan), ArraySource(ms), grids)


def _as_measured(window: SceneWindow, options: Options, workers: Workers) -> SceneWindow:
    """The window with its PAN co-registered to the MS, and with the measured MTF gain."""
    scene = _scene(window.pan, window.ms, window.grids)
    scene = as_measured(scene, measure_scene(scene, options, workers)[0], options)
    return scene.read(slice(0, scene.shape[1]), slice(0, scene.shape[2])) or window


def _reduce(trial: Trial, options: Options, workers: Workers) -> tuple[SceneWindow, Array]:
    """Wald's protocol: both images downsampled by their ratio, and the original MS as the reference.

    The PAN is downsampled through the measured MTF, which makes it as sharp as the reference.
    """
    window = _as_measured(trial.window, options, workers)
    ms, _, downsampled_pan = window.gap_filled()
    observed = window.observed()
    rows, columns = (
        Axis(a.coarse, int(a.coarse / a.ratio), a.ratio) for a in (window.grids.rows, window.grids.columns)
    )
    reduced = None
    if min(rows.coarse, columns.coarse) >= 2:
        grids = Grids(rows, columns, trial.window.grids.mtf)
        coarse = np.where(grids.downsample(observed.astype(np.float32)) > 0.9, grids.downsample(ms), np.nan)
        scene = _scene(np.where(observed.any(0), downsampled_pan, np.nan), coarse, grids)
        reduced = scene.read(slice(0, rows.fine), slice(0, columns.fine))
    if reduced is None:
        raise InputError(f"{trial.name} has too few valid pixels to score")
    return reduced, window.ms


def _run_methods(window: SceneWindow, sharpen: Callable[[Scene], Array]) -> dict[str, Array]:
    """The result of each classical method, and of `sharpen`."""
    ms, pan, _ = window.gap_filled(np.nanmean(window.ms, (1, 2), keepdims=True), float(np.nanmean(window.pan)))
    results = {name: np.where(window.valid, method(pan, ms, window.grids), np.nan) for name, method in METHODS.items()}
    return results | {MODEL: sharpen(_scene(window.pan, window.ms, window.grids))}


def reduced_scores(result: Array, truth: Array, ratio: float, ndvi: NdviBands | None = None) -> dict[str, float]:
    if min(truth.shape[1:]) >= 6 * BORDER:
        result, truth = (image[:, BORDER:-BORDER, BORDER:-BORDER] for image in (result, truth))
    values = metrics.psnr(result, truth), metrics.ssim(result, truth), metrics.sam(result, truth)
    index_error = metrics.ndvi_error(ndvi.of(result), ndvi.of(truth)) if ndvi else math.nan
    others = metrics.ergas(result, truth, ratio), metrics.q2n(result, truth), index_error
    return dict(zip((*REDUCED, NDVI), (*values, *others), strict=True))


def full_scores(result: Array, window: SceneWindow) -> dict[str, float]:
    """The scores that need no reference, of a result at full resolution."""
    (ms, pan, _), grids, gaps = window.gap_filled(), window.grids, np.isnan(result)
    upsampled = np.where(gaps, np.nan, grids.upsample(ms))
    spectral = metrics.d_lambda(result, upsampled)
    spatial = metrics.d_s(result, upsampled, pan[0], grids.upsample(grids.downsample_cubic(pan))[0])
    # Khan's Dλ, with both images upsampled from the MS's grid by the same interpolation.
    blurred = grids.upsample(grids.downsample(np.where(gaps, grids.upsample(ms), result)))
    values = spectral, spatial, (1 - spectral) * (1 - spatial), metrics.q2n(blurred, upsampled) * (1 - spatial)
    return dict(zip(FULL, (*values, metrics.d_rho(result, pan[0], max(round(grids.ratio), 2))), strict=True))


def score(
    trial: Trial, sharpen: Callable[[Scene], Array], options: Options, full: bool = True, workers: Workers = SERIAL
) -> TrialScores:
    """Score every method. A pair with ground truth is already reduced, so it gets no full-resolution scores."""
    window, truth = _reduce(trial, options, workers) if trial.truth is None else (trial.window, trial.truth)
    results = _run_methods(window, sharpen)
    if np.isnan(results[MODEL] + truth).any(0).all():
        raise InputError(
            f"{trial.name} has no pixel that is valid in every band: leave the empty ones out with --bands"
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = window.grids.ratio
        scores = {name: reduced_scores(result, truth, ratio, trial.ndvi) for name, result in results.items()}
        if full and trial.truth is None:
            aligned = _as_measured(trial.window, options, workers)
            # As in the literature, the classical methods use the nominal MTF gain and not the measured one.
            aligned = replace(aligned, grids=replace(aligned.grids, mtf=trial.window.grids.mtf))
            for name, result in _run_methods(aligned, sharpen).items():
                scores[name] |= full_scores(result, aligned)
    return TrialScores(scores, truth, results)
