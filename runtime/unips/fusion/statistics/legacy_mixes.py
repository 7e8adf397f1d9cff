"""A sharp image of several bands, for a model that learnt version 1 of the inputs and never met a synthetic PAN."""

from dataclasses import replace

from unips.fusion.registration.alignment import Alignment
from unips.fusion.statistics.first_pass import as_measured, gather_statistics, measure_scene, of_one_sensor
from unips.fusion.statistics.mixes import (
    CLEAR_FIT,
    Mixed,
    MixFit,
    Piece,
    alike_bands,
    even_mix,
    fit_mixes,
    sample_for_mixes,
)
from unips.imagery.scene import Scene
from unips.inference.bundle import ModelInfo
from unips.options import Options
from unips.workers import Workers


def split_scene(scene: Scene, options: Options, info: ModelInfo, workers: Workers) -> list[Piece]:
    """As `mixes.split_scene`, but each PAN is one mix for the whole scene, and is measured as a real PAN is."""

    def measured(pan: Mixed) -> tuple[Alignment, MixFit]:
        alignment, sampled = measure_scene(replace(scene, pan=pan), options, workers, info)
        aligned = as_measured(replace(scene, pan=even), alignment, options)
        return alignment, fit_mixes(scene.pan, aligned, *sample_for_mixes(sampled), bounded=False)

    even = even_mix(scene.pan)
    alignment, fit = measured(even)
    if (alignment.fit or 0) < CLEAR_FIT:
        alignment, fit = measured(fit.mixes[fit.explained.argmax()])
    band_lists = alike_bands(fit)
    scenes = [replace(scene, pan=fit.mixes[bands[0]]).with_bands(bands) for bands in band_lists]
    statistics = [gather_statistics(own, options, alignment, workers, info) for own in scenes]
    return list(zip(scenes, band_lists, of_one_sensor(statistics), strict=True))
