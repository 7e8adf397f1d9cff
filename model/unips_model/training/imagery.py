"""Reading folders of imagery into pictures to learn from."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path

import numpy as np
import rasterio

from unips.arrays import Array
from unips.evaluation.benchmark_files import SUFFIXES
from unips.fusion.statistics.first_pass import as_measured, gather_statistics
from unips.imagery.files.folders import SceneFiles, find_scenes
from unips.imagery.files.pair import open_pair
from unips.imagery.files.rasters import bands_of, source_of
from unips.imagery.files.reader import RasterFile
from unips.imagery.sources import spread_windows
from unips.options import Options
from unips_model.training.ground import Picture

SIDE = 2048  # A larger scene is read in pieces of this size.
BUDGET = 1 << 29  # The scenes share so many values in memory, which is 2 GB.


def _picture(ms: Array, pan: Array | None) -> Picture:
    stack = ms if pan is None else np.concatenate([ms, pan])
    return Picture(np.nan_to_num(ms), None if pan is None else np.nan_to_num(pan), ~np.isnan(stack).any(0))


def _read_scene(files: SceneFiles, budget: int) -> Iterator[Picture]:
    """Pieces of one scene, which hold about `budget` values at most."""
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env())
        if files.pan is None:
            source = source_of(bands_of([stack.enter_context(closing(RasterFile(path))) for path in files.ms]))
            shape, ratio = source.shape, 1.0
        else:
            scene = stack.enter_context(open_pair(files.pan, files.ms, Options())).scene
            scene = as_measured(scene, gather_statistics(scene, Options()).alignment, Options())
            shape, ratio = scene.shape, scene.grids.ratio
        side = int(np.clip((budget / shape[0]) ** 0.5, 256, SIDE))
        for span in islice(spread_windows(*shape[1:], int(side * ratio)), max(budget // (shape[0] * side**2), 1)):
            if files.pan is None:
                yield _picture(source.read(*span), None)
            elif window := scene.read(*span):
                pan = window.gap_filled()[2]  # The measured MTF makes it as sharp as the MS.
                yield _picture(window.ms, np.where(window.observed().all(0), pan, np.nan))


def pair_files(paths: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The files of ready-made pairs among the `paths`, and the other paths."""
    files = [path for path in paths if path.suffix.lower() in SUFFIXES and not path.is_dir()]
    return files, [path for path in paths if path not in files]


def read_pictures(folders: Sequence[Path]) -> list[Picture]:
    scenes = find_scenes(folders)
    return [picture for files in scenes for picture in _read_scene(files, BUDGET // len(scenes))]
