"""Plain arrays as a scene."""

from typing import Any

import numpy as np

from unips.errors import InputError
from unips.imagery.geometry.repeats import on_true_grid
from unips.imagery.geometry.shapes import check_sizes, ratios_by_shape
from unips.imagery.labels import Label, bands_to_read, choose_bands
from unips.imagery.nodata.untagged_fill import find_fill
from unips.imagery.scene import Composite, Scene
from unips.imagery.sources import ArraySource, Source
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


def as_image(name: str, image: Any) -> Any:
    """Check that `image` is an array of real numbers, and return it as [bands, rows, columns]."""
    try:
        array = image if hasattr(image, "dask") else np.asanyarray(image)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "uif":
        hint = "; for files, use sharpen_file" if array.ndim == 0 else ""
        raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}{hint}")
    if array.ndim not in (2, 3):
        raise InputError(f"{name} must be [bands, rows, columns] or [rows, columns], not of shape {array.shape}")
    return array[None] if array.ndim == 2 else array


def array_source(array: Any, nodata: float | None) -> Source:
    """An array as a source. With no `nodata` value, untagged fill is looked for."""
    source = ArraySource(array, nodata)
    return find_fill(source) if nodata is None else source


def _could_be_a_pair(pan: tuple[int, ...], ms: tuple[int, ...]) -> bool:
    """Whether images of these rows and columns could cover the same ground."""
    try:
        return all(pan + ms) and bool(ratios_by_shape(pan, ms, Scene.names))
    except InputError:
        return False


def check_bands_come_first(pan: tuple[int, ...], ms: tuple[int, ...]) -> None:
    """Refuse arrays that only make a pair if their last axis holds the bands."""
    if _could_be_a_pair(pan[1:], ms[1:]):
        return
    for sides in (pan[1:], pan[:2]):
        if ms[0] > ms[2] and _could_be_a_pair(sides, ms[:2]):
            raise InputError(f"the MS has shape {ms}, and its bands must come first: use ms.transpose(2, 0, 1)")
    if pan[0] > pan[2] and _could_be_a_pair(pan[:2], ms[1:]):
        raise InputError(f"the PAN has shape {pan}, and its bands must come first: use pan.transpose(2, 0, 1)")


def composite_from_arrays(pan: Any, ms: Any, options: Options, all_bands: bool) -> Composite:
    """Two arrays that cover the same ground. With `all_bands`, the scene also has those that `options` leaves out."""
    names = Scene.names
    pan, ms = map(as_image, names, (pan, ms))
    check_bands_come_first(pan.shape, ms.shape)
    count, chosen = len(ms), choose_bands(options, [Label()] * len(ms))
    read = bands_to_read(chosen, count, all_bands)
    ms = ms if read == list(range(count)) else ms[read]
    check_sizes(pan.shape, ms.shape, names)
    rows, columns = map(Axis, pan.shape[1:], ms.shape[1:], ratios_by_shape(pan.shape[1:], ms.shape[1:], names))
    sharp, coarse = (array_source(image, options.fill_value()) for image in (pan, ms))
    scene = Scene(sharp, *on_true_grid(coarse, Grids(rows, columns, options.gains(count, chosen, read)), names[1]))
    return Composite.of(scene, [read.index(band) for band in chosen])


def scene_from_arrays(pan: Any, ms: Any, options: Options) -> Scene:
    """The scene of two arrays, with only the bands that `options` chooses."""
    composite = composite_from_arrays(pan, ms, options, all_bands=False)
    return composite.scenes[0].with_bands(composite.order)
