"""A pair that is ready to score, from a scene or from a benchmark's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unips.arrays import Array, Span
from unips.errors import InputError
from unips.fusion.registration.matching import Patch, match
from unips.fusion.statistics.first_pass import gather_statistics
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.labels import RADIANCE, Label, choose_bands, find_red_and_infrared
from unips.imagery.scene import Scene, SceneWindow
from unips.imagery.sources import as_float
from unips.options import Options
from unips.resampling.grids import Grids

MIN_FIT = 0.9  # From this R², an offset that was measured against the ground truth is trusted.


@dataclass(frozen=True)
class NdviBands:
    """Red and then near infrared: their indices, and the calibration that takes them towards reflectance."""

    indices: list[int]
    labels: list[Label]

    @classmethod
    def among(cls, labels: Sequence[Label]) -> "NdviBands | None":
        indices = find_red_and_infrared(labels)
        return None if indices is None else cls(indices, [labels[index] for index in indices])

    def of(self, image: Array) -> Array:
        """The two bands of an image, up to a common factor."""
        calibrated = [image[i] * label.scale + label.offset for i, label in zip(self.indices, self.labels, strict=True)]
        irradiances = [label.solar_irradiance if label.unit == RADIANCE else None for label in self.labels]
        return np.stack(calibrated) / (
            np.array(irradiances, np.float32)[:, None, None] if all(irradiances) else np.float32(1)
        )


@dataclass(frozen=True)
class Trial:
    """A pair in memory. `truth` is the MS at the PAN's resolution, if the file has it."""

    name: str
    window: SceneWindow
    truth: Array | None = None
    ndvi: NdviBands | None = None


def crop(scene: Scene, size: int, options: Options) -> tuple[SceneWindow, Span]:
    """Read the scene's centre, or if that is empty, the place where the first pass finds the most data."""

    def around(centres: Sequence[int]) -> Span:
        starts = [max(min(centre - size // 2, n - size), 0) for centre, n in zip(centres, scene.shape[1:], strict=True)]
        rows, columns = (slice(start, min(start + size, n)) for start, n in zip(starts, scene.shape[1:], strict=True))
        return rows, columns

    if scene.pan.shape[0] > 1:
        raise InputError(f"{scene.names[0]} has {scene.pan.shape[0]} bands, and only a PAN of one can be scored")
    span = around([n // 2 for n in scene.shape[1:]])
    if (window := scene.read(*span)) is None:
        span = around([side.start + 1 for side in gather_statistics(scene, replace(options, peak=None)).fullest])
        window = scene.read(*span)
    assert window is not None
    return window, span


def _with_origins(grids: Grids, origins: Sequence[float]) -> Grids:
    return Grids(replace(grids.rows, origin=origins[0]), replace(grids.columns, origin=origins[1]), grids.mtf)


def _sampled_grids(scene: Scene, truth: Array | None) -> Grids:
    """Where the MS's samples lie on the PAN. Benchmarks differ in that, and their ground truth shows it."""
    grids = scene.grids
    if truth is not None and np.isfinite(truth).all():
        ms = scene.ms.read(slice(0, grids.rows.coarse), slice(0, grids.columns.coarse))
        patch = Patch.of(SceneWindow(truth.mean(0, keepdims=True), ms, grids, np.ones((1, *truth.shape[1:]), bool)))
        if (found := match(patch, np.zeros(2))) and found.fit > MIN_FIT:
            return _with_origins(grids, (np.rint(-2 * found.offset * grids.ratios) / 2).tolist())
    # The pansharpening toolbox keeps fine sample r·i + r//2. A corner-aligned pixel's centre is at r·i + (r − 1)/2.
    return _with_origins(grids, [ratio // 2 - (ratio - 1) / 2 for ratio in grids.ratios.tolist()])


def trial_of_arrays(name: str, pan: Any, ms: Any, truth: Any, options: Options, size: int | None = None) -> Trial:
    """Make a trial of arrays [B,H,W]. `truth` may be None. Without a `size`, the whole image is scored."""
    try:
        scene = replace(scene_from_arrays(pan, ms, options), names=(name, "its MS"))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if truth is not None:
        if truth.shape != (expected := (len(ms), *scene.shape[1:])):
            raise InputError(f"{name}: the ground truth has shape {truth.shape}, and should have {expected}")
        truth = as_float(truth[choose_bands(options, [Label()] * len(ms))], options.fill_value())
    window, span = crop(replace(scene, grids=_sampled_grids(scene, truth)), size or max(scene.shape[1:]), options)
    return Trial(name, window, None if truth is None else truth[:, *span])
