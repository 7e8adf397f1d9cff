"""The pairs to score: named files, scenes in folders, PAirMax's folders, and benchmark files."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import rasterio

from unips.arrays import Array
from unips.errors import InputError, InputWarning
from unips.evaluation.benchmark_files import SUFFIXES, open_benchmark
from unips.evaluation.trials import NdviBands, Trial, crop, trial_of_arrays
from unips.imagery.files.folders import find_scenes
from unips.imagery.files.pair import open_pair
from unips.imagery.files.rasters import bands_of, source_of
from unips.imagery.files.reader import PathLike, RasterFile
from unips.imagery.labels import Label
from unips.options import Options

Reader = Callable[[], Trial]


def _read_whole(path: Path) -> Array:
    with rasterio.Env(), closing(RasterFile(path)) as file:
        bands = bands_of([file])
        return source_of(bands).read(*bands[0].raster.frame.whole)


def _pairmax(folder: Path, files: dict[str, Path], size: int, options: Options) -> Trial:
    """Read a PAirMax scene. Its MS.tif, which is only MS_LR.tif upsampled, and its georeferencing are ignored."""
    folder = folder.resolve()
    name = f"{folder.parent.name}/{folder.name}" if folder.name.upper() in ("RR", "FR") else folder.name
    truth = _read_whole(files["gt"]) if "gt" in files else None
    return trial_of_arrays(name, _read_whole(files["pan"]), _read_whole(files["ms_lr"]), truth, options, size)


def _scene(
    name: str, pan: PathLike, ms: Sequence[PathLike], size: int, options: Options, known: Sequence[Label] = ()
) -> Trial:
    """`known` has the label of each file of a product's MS."""
    with open_pair(pan, ms, options) as pair:
        by_file = dict(zip(map(os.path.abspath, ms), known, strict=False))
        labels = [by_file.get(band.raster.first.location, band.label) for band in pair.selection.coarse]
        return Trial(name, crop(pair.scene, size, options)[0], ndvi=NdviBands.among(labels))


def _in_folder(path: Path, size: int, options: Options) -> list[Reader]:
    """A reader for each PAN and MS pair in the folder and below it."""
    readers: list[Reader] = []
    for scene in find_scenes([path]):
        if scene.pan is None:
            continue
        folder = Path(scene.pan).parent
        beside = {file.stem.lower(): file for file in folder.iterdir() if file.suffix.lower() in (".tif", ".tiff")}
        if "ms_lr" in beside and beside.get("pan") == Path(scene.pan):
            readers.append(partial(_pairmax, folder, beside, size, options))
        else:
            readers.append(partial(_scene, scene.name, scene.pan, scene.ms, size, options, scene.labels))
    if not readers:
        raise InputError(f"{path} holds no pair: name the files pan.tif and ms.tif, or NAME_pan.tif and NAME_ms.tif")
    return readers


def _in_benchmark(path: Path, options: Options) -> Iterator[Trial | InputError]:
    with open_benchmark(path) as benchmark:
        count = benchmark.pan.size("N")
        for index in range(count):
            name = path.stem if count == 1 and path.suffix.lower() == ".mat" else f"{path.stem}[{index}]"
            pan, ms = benchmark.pan.sample(index), benchmark.ms.sample(index)
            truth = benchmark.truth.sample(index) if benchmark.truth else None
            yield _trial_or_error(partial(trial_of_arrays, name, pan, ms, truth, options))


def _trial_or_error(reader: Reader) -> Trial | InputError:
    try:
        return reader()
    except InputError as error:
        return error


def _in_tree(folder: Path, size: int, options: Options) -> Iterator[Trial | InputError]:
    """The folder's scenes, or its benchmark files if it has none. A .mat or .h5 beside scenes may be anything."""
    files = sorted(file for file in folder.rglob("*") if file.suffix.lower() in SUFFIXES and file.is_file())
    try:
        readers = _in_folder(folder, size, options)
    except InputError:
        if not files:
            raise
        yield from read_trials(files, size, options)
        return
    if files:
        message = f"{folder} also holds files such as {files[0].name}, which are scored only if they are named"
        warnings.warn(message, InputWarning, stacklevel=1)
    yield from map(_trial_or_error, readers)


def read_trials(paths: Sequence[Path], size: int, options: Options) -> Iterator[Trial | InputError]:
    """Each pair, or why it cannot be read. Of any but a benchmark's, a crop of `size` PAN pixels a side is scored."""
    for path in paths:
        if not path.exists():
            raise InputError(f"cannot read {path}: no such file or folder")
    images = [path for path in paths if not path.is_dir() and path.suffix.lower() not in SUFFIXES]
    if len(images) == len(paths) > 1:
        yield _trial_or_error(partial(_scene, images[0].stem, images[0], images[1:], size, options))
        return
    if images:
        raise InputError(
            f"{images[0]} is not a folder of scenes, a .h5 file or a .mat file. For a pair, give only PAN MS"
        )
    for path in paths:
        try:
            yield from _in_tree(path, size, options) if path.is_dir() else _in_benchmark(path, options)
        except InputError as error:
            yield error
