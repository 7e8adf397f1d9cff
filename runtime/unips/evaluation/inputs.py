"""The pairs to score: scenes in folders, and the field's benchmark files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.errors import BackendError, InputError
from unips.fusion.survey import survey_scene
from unips.imagery.folders import find_scenes
from unips.imagery.from_arrays import scene_from_arrays
from unips.imagery.labels import Label, choose_bands
from unips.imagery.pair import open_pair
from unips.imagery.resample import Grids
from unips.imagery.scene import Scene, Window
from unips.imagery.sources import as_float
from unips.options import Options


@dataclass(frozen=True)
class Trial:
    """A pair in memory. `truth` is the sharp MS, if the file brings one."""

    name: str
    window: Window
    truth: Array | None = None


def _crop(scene: Scene, size: int, options: Options) -> Window:
    """The scene's centre, or if that is empty, the place where the survey finds the most data."""

    def around(centres: Sequence[int]) -> Window | None:
        starts = [max(min(centre - size // 2, n - size), 0) for centre, n in zip(centres, scene.shape[1:], strict=True)]
        rows, columns = (slice(start, min(start + size, n)) for start, n in zip(starts, scene.shape[1:], strict=True))
        return scene.read(rows, columns)

    window = around([n // 2 for n in scene.shape[1:]])
    window = window or around([span.start + 1 for span in survey_scene(scene, options).fullest])
    assert window is not None
    return window


def _trial(name: str, pan: Any, ms: Any, truth: Any, options: Options) -> Trial:
    try:
        scene = scene_from_arrays(pan, ms, options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    # The field's toolbox keeps fine sample r·i + r//2, where a corner-aligned grid has its centre at r·i + (r − 1)/2.
    rows, columns = (
        replace(a, origin=a.ratio // 2 - (a.ratio - 1) / 2) for a in (scene.grids.rows, scene.grids.columns)
    )
    window = _crop(
        replace(scene, grids=Grids(rows, columns, scene.grids.mtf), names=(name, "its MS")),
        max(scene.shape[1:]),
        options,
    )
    if truth is None:
        return Trial(name, window)
    if truth.shape != (len(ms), *scene.shape[1:]):
        raise InputError(
            f"{name}: the ground truth has shape {truth.shape}, and should have {(len(ms), *scene.shape[1:])}"
        )
    return Trial(name, window, as_float(truth[choose_bands(options, [Label()] * len(ms))], options.fill_value()))


def _need(path: Path, arrays: Mapping[str, Any], *names: str) -> None:
    if absent := [name for name in names if name not in arrays]:
        present = ", ".join(name for name in arrays if not name.startswith(("_", "#"))) or "nothing"
        raise InputError(f"{path} has no {absent[0]}: it holds {present}")


def _pancollection(path: Path, file: Any, options: Options) -> Iterator[Trial]:
    _need(path, file, "ms", "pan")
    arrays = [file[name] for name in ("pan", "ms", "gt") if name in file]
    if any(getattr(array, "ndim", 0) != 4 or len(array) != len(arrays[0]) or not len(array) for array in arrays):
        raise InputError(f"{path}: pan, ms and gt must each be N×C×H×W, with the same N")
    for index in range(len(arrays[0])):
        pan, ms, *truth = (array[index] for array in arrays)
        yield _trial(f"{path.stem}[{index}]", pan, ms, truth[0] if truth else None, options)


def _toolbox(path: Path, arrays: Mapping[str, Any], options: Options) -> Trial:
    """`arrays` are H×W×B. Where a file has I_MS_LR, its I_MS is only that upsampled."""
    name = "I_MS_LR" if "I_MS_LR" in arrays else "I_MS"
    _need(path, arrays, name, "I_PAN")
    pan, ms, truth = (
        np.moveaxis(np.atleast_3d(arrays[key]), 2, 0) if key in arrays else None for key in ("I_PAN", name, "I_GT")
    )
    return _trial(path.stem, pan, ms, truth, options)


def _benchmark(path: Path, options: Options) -> Iterator[Trial]:
    try:
        import h5py
        import scipy.io
    except ImportError:
        raise BackendError.missing_extra(f"reading {path.suffix} files", "evaluate") from None
    with ExitStack() as stack:
        try:
            matlab = path.suffix.lower() == ".mat"
            if matlab and not h5py.is_hdf5(path):
                yield _toolbox(path, scipy.io.loadmat(path), options)
                return
            file = stack.enter_context(h5py.File(path))
            if matlab:  # version 7.3 is HDF5, with the axes reversed
                yield _toolbox(path, {name: np.asarray(array).T for name, array in file.items()}, options)
            else:
                yield from _pancollection(path, file, options)
        except InputError:
            raise
        except (OSError, ValueError, IndexError, scipy.io.matlab.MatReadError) as error:
            raise InputError(f"cannot read {path}: {error}") from None


def read_trials(paths: Sequence[Path], size: int, options: Options) -> Iterator[Trial]:
    """Of a scene in a folder, only a crop of `size` PAN pixels a side is scored."""
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot read {path}: no such file or folder")
        if not path.is_dir() and path.suffix.lower() not in (".h5", ".hdf5", ".mat"):
            raise InputError(f"{path} is not a folder of scenes, a .h5 file or a .mat file")
    for path in paths:
        if not path.is_dir():
            yield from _benchmark(path, options)
            continue
        scenes = [(files, files.pan) for files in find_scenes([path]) if files.pan]
        if not scenes:
            raise InputError(
                f"{path} holds no pair: name the files pan.tif and ms.tif, or NAME_pan.tif and NAME_ms.tif"
            )
        for files, pan in scenes:
            with open_pair(pan, files.ms, options) as pair:
                window = _crop(pair.scene, size, options)
            yield Trial(files.name, window)
