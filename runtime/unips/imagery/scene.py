"""A PAN and an MS that are known to lie on each other, read a window at a time."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from unips.arrays import Array, Mask
from unips.errors import InputError
from unips.imagery.missing import paint_over
from unips.imagery.resample import Axis, Grids
from unips.imagery.sources import ArraySource, Source, find_zero_fill, met_zero_fill
from unips.imagery.warp import Move, read_moved
from unips.options import MAX_BANDS, MAX_RATIO, MAX_SIDE, MIN_RATIO, Options

MS_REACH, PAN_REACH = 4, 8  # how far gaps are painted over from their edges, in each image's pixels


def _means(image: Array) -> Array:
    """[B,1,1], and 0 for a band with no valid pixel."""
    seen = ~np.isnan(image)
    sums = image.sum((1, 2), np.float64, keepdims=True, where=seen)
    return (sums / np.maximum(seen.sum((1, 2), keepdims=True), 1)).astype(np.float32)


@dataclass(frozen=True)
class Window:
    """A piece of a scene. Missing pixels are NaN."""

    pan: Array  # [1,H,W], moved onto the MS
    ms: Array  # [B,h,w]
    grids: Grids
    valid: Mask  # [B,H,W] or [1,H,W]: where the result exists

    def bands(self, group: slice) -> "Window":
        mtf = self.grids.mtf[group] if len(self.grids.mtf) > 1 else self.grids.mtf
        valid = self.valid[group] if len(self.valid) > 1 else self.valid
        return Window(self.pan, self.ms[group], replace(self.grids, mtf=mtf), valid)

    def painted(self, ms_default: Array | None = None, pan_default: float | None = None) -> tuple[Array, Array, Array]:
        """The MS, the PAN, and the PAN reduced to the MS's grid, with no NaN left.

        Deep inside a gap they take the defaults, or else the window's own means.
        """
        ms_default = _means(self.ms) if ms_default is None else ms_default
        pan_default = _means(self.pan).item() if pan_default is None else pan_default
        seen, ms_valid = ~np.isnan(self.pan), ~np.isnan(self.ms)
        pan = paint_over(self.pan, seen, PAN_REACH, pan_default)
        # The reduced PAN gets the MS's gaps too. Its detail then makes up for what painting them got wrong.
        grids, shared = self.grids.for_pan(), np.asarray(ms_valid.any(0, keepdims=True))
        reduced = paint_over(grids.reduce(pan), shared, MS_REACH, pan_default)
        if not seen.all():
            pan = np.where(seen, pan, grids.restore(reduced))
        return paint_over(self.ms, ms_valid, MS_REACH, ms_default), pan, reduced

    @property
    def footprint(self) -> Mask:
        """[H,W]: where any band of the result exists."""
        return np.asarray(self.valid.any(0))

    def observed(self) -> Mask:
        """[B,h,w]: the MS pixels that are valid, and lie wholly on valid PAN."""
        valid, gaps = ~np.isnan(self.ms), np.isnan(self.pan)
        if gaps.any():
            valid &= self.grids.for_pan().reduce(gaps.astype(np.float32)) < 0.05
        return valid & self.grids.rows.covered()[:, None] & self.grids.columns.covered()


@dataclass(frozen=True)
class Scene:
    pan: Source
    ms: Source
    grids: Grids
    names: tuple[str, str] = ("the PAN", "the MS")
    move: Move = field(default_factory=Move)  # of the PAN, onto the MS

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's."""
        return self.ms.shape[0], *self.pan.shape[1:]

    @property
    def zero_filled(self) -> bool:
        """Whether untagged zero fill has been met so far."""
        return met_zero_fill(self.pan) or met_zero_fill(self.ms)

    def read(self, rows: slice, columns: slice) -> Window | None:
        """A window of the PAN's grid. None if it has no valid pixel."""
        (down, ms_rows), (across, ms_columns) = self.grids.rows.crop(rows), self.grids.columns.crop(columns)
        if not down.coarse or not across.coarse:
            return None
        ms = self.ms.read(ms_rows, ms_columns)
        gaps = np.isnan(ms)
        if gaps.all():
            return None
        pan, valid = read_moved(self.pan, rows, columns, self.move)
        valid &= self.grids.rows.reached()[rows, None] & self.grids.columns.reached()[columns]
        if gaps.any():
            valid = valid & ~gaps.take(down.nearest(), 1).take(across.nearest(), 2)
        return Window(pan, ms, Grids(down, across, self.grids.mtf), valid) if valid.any() else None


def check_sizes(pan: tuple[int, ...], ms: tuple[int, ...], names: tuple[str, str]) -> None:
    """Refuse shapes [bands, rows, columns] that no placement could make into a pair."""
    if pan[0] != 1:
        hint = ": the PAN comes first, so are they swapped?" if ms[0] == 1 else ""
        raise InputError(f"{names[0]} has {pan[0]} bands, and a PAN has one{hint}")
    for name, shape in zip(names, (pan, ms), strict=True):
        if not all(shape):
            raise InputError(f"{name} is empty: its shape is {shape}")
        if max(shape[1:]) > MAX_SIDE:
            raise InputError(f"{name} is {shape[2]}×{shape[1]} pixels, and the limit is {MAX_SIDE:,} a side")
    if ms[0] > MAX_BANDS:
        raise InputError(f"{names[1]} has {ms[0]} bands, and the limit is {MAX_BANDS}: pick some with bands")


def check_ratio(low: float, high: float, names: tuple[str, str]) -> None:
    if high < 1 / MIN_RATIO:
        raise InputError(f"{names[0]} is coarser than {names[1]}: the PAN comes first, so are they swapped?")
    if low < MIN_RATIO or high > MAX_RATIO:
        ratio = low if low < MIN_RATIO else high
        raise InputError(
            f"the pixels of {names[1]} are {ratio:.3g} times as wide as those of {names[0]}, "
            f"and the ratio must be from {MIN_RATIO} to {MAX_RATIO}"
        )


def grids_by_shape(pan: tuple[int, ...], ms: tuple[int, ...], names: tuple[str, str]) -> Grids:
    """The grids of two images that have only their shapes to go by, and so must cover the same ground."""
    sizes = list(zip(pan[1:], ms[1:], strict=True))
    ratios = [fine / coarse for fine, coarse in sizes]
    check_ratio(min(ratios), max(ratios), names)
    whole = round(sum(ratios) / 2)
    if all(abs(fine - whole * coarse) < whole for fine, coarse in sizes):  # only a part of a pixel is left over
        ratios = [whole, whole]
    elif abs(ratios[0] - ratios[1]) > max(ratios) * sum(1 / coarse for _, coarse in sizes):
        raise InputError(
            f"{names[0]} ({pan[2]}×{pan[1]}) and {names[1]} ({ms[2]}×{ms[1]}) have different proportions, and no "
            "georeferencing to place one on the other: crop them to the same ground, or georeference both"
        )
    rows, columns = (Axis(fine, coarse, ratio) for (fine, coarse), ratio in zip(sizes, ratios, strict=True))
    return Grids(rows, columns)


def choose_bands(options: Options, names: list[str | None]) -> list[int]:
    """The indices of the wanted bands, given each band's name."""
    numbers = {name.casefold(): number for number, name in enumerate(names, 1) if name}
    chosen = []
    for band in options.band_choice() or range(1, len(names) + 1):
        index = (numbers.get(band.casefold(), 0) if isinstance(band, str) else band) - 1
        if not 0 <= index < len(names):
            named = f" ({', '.join(map(str, names))})" if all(names) and len(names) <= 16 else ""
            raise InputError(f"bands asks for {band!r}, and the MS has bands 1 to {len(names)}{named}")
        chosen.append(int(index))
    return chosen


def as_image(name: str, image: Any) -> Any:
    """A real array as [bands, rows, columns]."""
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
    source = ArraySource(array, nodata)
    return find_zero_fill(source) if nodata is None else source


def scene_from_arrays(pan: Any, ms: Any, options: Options) -> Scene:
    names = Scene.names
    pan, ms = map(as_image, names, (pan, ms))
    if pan.shape[0] == 1 and ms.shape[0] > 16 >= ms.shape[2] and pan.shape[2] > MAX_RATIO * ms.shape[2] / 4:
        raise InputError(f"the MS has shape {ms.shape}, and its bands must come first: use ms.transpose(2, 0, 1)")
    count, chosen = len(ms), choose_bands(options, [None] * len(ms))
    ms = ms if options.bands is None else ms[chosen]
    check_sizes(pan.shape, ms.shape, names)
    grids = replace(grids_by_shape(pan.shape, ms.shape, names), mtf=options.gains(count, chosen))
    return Scene(array_source(pan, options.fill_value()), array_source(ms, options.fill_value()), grids)


def fill_gaps(result: Array, scene: Scene, value: float | None = None) -> Array:
    """Mark an array's missing pixels as its inputs did: with the given value, with zero fill, or else with NaN."""
    if value is not None or scene.zero_filled:
        result[np.isnan(result)] = value or 0
    return result
