"""A PAN and an MS whose grids have been related, read a window at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from unips.arrays import Array, Mask, Span
from unips.imagery.geometry.warp import Warp, read_warped
from unips.imagery.nodata.coverage import Coverage
from unips.imagery.nodata.gap_filling import fill_gaps
from unips.imagery.nodata.untagged_fill import met_fill
from unips.imagery.sources import Picked, Source, spread_windows
from unips.resampling.grids import Grids

MS_REACH, PAN_REACH = 4, 8  # How far into a gap values are interpolated, in each image's own pixels.


def _band_means(image: Array) -> Array:
    """The mean [B,1,1] of each band's valid pixels, or 0 for a band that has none."""
    seen = ~np.isnan(image)
    sums = np.array(
        [(band if valid.all() else band[valid]).sum(dtype=float) for band, valid in zip(image, seen, strict=True)]
    )
    return (sums / np.maximum([np.count_nonzero(band) for band in seen], 1)).astype(np.float32)[:, None, None]


def black_level(scale: float, offset: float) -> float:
    """The count at which a band's calibrated value, count · scale + offset, is zero. It is never negative."""
    return max(0.0, -offset / scale) if scale > 0 else 0.0


@dataclass(frozen=True)
class SceneWindow:
    """A piece of a scene. Missing pixels are NaN."""

    pan: Array  # [1,H,W], co-registered with the MS
    ms: Array  # [B,h,w]
    grids: Grids
    valid: Mask  # [B,H,W] or [1,H,W]: where the result exists
    highest: float = math.inf

    def bands(self, group: list[int]) -> "SceneWindow":
        """The same window with only this group of MS bands."""
        if group == list(range(len(self.ms))):
            return self
        valid = self.valid[group] if len(self.valid) > 1 else self.valid
        return replace(self, ms=self.ms[group], grids=self.grids.for_bands(group), valid=valid)

    def with_mtf(self, mtf: tuple[float, ...]) -> "SceneWindow":
        return self if mtf == self.grids.mtf else replace(self, grids=replace(self.grids, mtf=mtf))

    @cached_property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.pan.min()) or np.isnan(self.ms.min()))

    def gap_filled(
        self, ms_default: Array | None = None, pan_default: float | None = None
    ) -> tuple[Array, Array, Array]:
        """The MS, the PAN, and the PAN downsampled to the MS's grid, with every NaN filled.

        Pixels deep inside a gap take the defaults, or the window's own means if none are given.
        """
        if not self.has_gaps:
            return self.ms, self.pan, self.grids.for_pan().downsample(self.pan)
        ms_default = _band_means(self.ms) if ms_default is None else ms_default
        pan_default = _band_means(self.pan).item() if pan_default is None else pan_default
        seen, ms_valid = ~np.isnan(self.pan), ~np.isnan(self.ms)
        pan = fill_gaps(self.pan, seen, PAN_REACH, pan_default)
        # The downsampled PAN is gap-filled wherever the MS is. Both then have the same interpolation error there,
        # and injecting the PAN's detail cancels it.
        grids, shared = self.grids.for_pan(), np.asarray(ms_valid.any(0, keepdims=True))
        downsampled = fill_gaps(grids.downsample(pan), shared, MS_REACH, pan_default)
        if not seen.all():
            pan = np.where(seen, pan, grids.upsample_deconvolved(downsampled))
        return fill_gaps(self.ms, ms_valid, MS_REACH, ms_default), pan, downsampled

    @cached_property
    def filled(self) -> tuple[Array, Array, Array]:
        """`gap_filled` with no defaults. The first pass needs it many times, so it is kept, and must not be changed."""
        return self.gap_filled()

    @property
    def footprint(self) -> Mask:
        """[H,W]: where any band of the result exists."""
        return np.asarray(self.valid.any(0) if len(self.valid) > 1 else self.valid[0])

    def observed(self) -> Mask:
        """[B,h,w]: the MS pixels that are valid, and lie wholly on valid PAN. It is kept, and must not be changed."""
        return self._observed

    @cached_property
    def _observed(self) -> Mask:
        valid, gaps = ~np.isnan(self.ms), np.isnan(self.pan)
        if gaps.any():
            valid &= self.grids.for_pan().downsample(gaps.astype(np.float32)) < 0.05
        return valid & self.grids.rows.covered()[:, None] & self.grids.columns.covered()


@dataclass(frozen=True)
class Scene:
    """A PAN, an MS and their grids. `pan` may have several bands until `fusion.statistics.mixes` has mixed them."""

    pan: Source
    ms: Source
    grids: Grids
    names: tuple[str, str] = ("the PAN", "the MS")
    warp: Warp = field(default_factory=Warp)  # Co-registers the PAN with the MS.
    highest: float = math.inf  # The highest value that the MS's bit depth can hold.
    coverage: Coverage | None = None  # Where the files store any pixels, if they are known to have empty parts.
    black_levels: tuple[float, ...] = ()  # Each MS band's value for no light at all, if it is calibrated.
    peak: float | None = None  # What the paper's authors take as white for this sensor.
    focus: Span | None = None  # If only a part is to be fused, what varies across the scene is measured only there.

    @property
    def shape(self) -> tuple[int, int, int]:
        """The result's bands, rows and columns."""
        return self.ms.shape[0], *self.pan.shape[1:]

    @property
    def met_fill(self) -> float | None:
        """The value of the untagged fill that has been read so far. Fill in the PAN counts only if it is zero."""
        in_ms = met_fill(self.ms)
        return 0 if in_ms is None and met_fill(self.pan) == 0 else in_ms

    def with_bands(self, bands: list[int]) -> "Scene":
        """The scene with only these bands of its MS."""
        if bands == list(range(self.ms.shape[0])):
            return self
        black_levels = self.black_levels and tuple(self.black_levels[band] for band in bands)
        return replace(self, ms=Picked(self.ms, bands), grids=self.grids.for_bands(bands), black_levels=black_levels)

    def windows_to_search(self, side: int) -> tuple[Iterator[Span], int]:
        """The square windows that may have data, shuffled as by `spread_windows`, and their number."""
        _, height, width = self.shape
        if self.coverage is None:
            return spread_windows(height, width, side), math.ceil(height / side) * math.ceil(width / side)
        wanted = self.coverage.windows(side, (height, width))
        return spread_windows(height, width, side, wanted), int(wanted.sum())

    def read(self, rows: slice, columns: slice) -> SceneWindow | None:
        """Read these rows and columns of the PAN and the MS under them. Returns None if no pixel is valid."""
        if self.coverage and not self.coverage.touches(rows, columns):
            return None
        (down, ms_rows), (across, ms_columns) = self.grids.rows.crop(rows), self.grids.columns.crop(columns)
        if not down.coarse or not across.coarse:
            return None
        ms = self.ms.read(ms_rows, ms_columns)
        gaps = np.isnan(ms)
        if gaps.all():
            return None
        pan, valid = read_warped(self.pan, rows, columns, self.warp)
        valid &= self.grids.rows.reached()[rows, None] & self.grids.columns.reached()[columns]
        if gaps.any():
            valid = valid & ~gaps.take(down.nearest(), 1).take(across.nearest(), 2)
        return SceneWindow(pan, ms, Grids(down, across, self.grids.mtf), valid, self.highest) if valid.any() else None


@dataclass(frozen=True)
class Composite:
    """All the inputs of one result: scenes that share a sharp image, and bands of it that are copied `unchanged`.

    `order` picks the result's bands from those of the scenes, followed by the unchanged ones. `area` is the result's
    span in the sharp image. Other bands, and pixels outside it, are read so that the result does not depend on either.
    """

    scenes: list[Scene]
    order: list[int]
    area: Span
    unchanged: Source | None = None

    @classmethod
    def of(cls, scene: Scene, order: list[int] | None = None) -> "Composite":
        """The composite that gives the whole area of one scene, by default with all of its bands."""
        bands, height, width = scene.shape
        return cls([scene], order or list(range(bands)), (slice(0, height), slice(0, width)))

    @cached_property
    def coverage(self) -> Coverage | None:
        """Where any band of the result may have data, or None if that could be anywhere."""
        known = [scene.coverage.cells for scene in self.scenes if scene.coverage]
        return None if self.unchanged or len(known) < len(self.scenes) else Coverage(np.any(known, 0))

    @property
    def bands_read(self) -> int:
        return sum(source.shape[0] for source in (*(scene.ms for scene in self.scenes), self.unchanged) if source)

    @property
    def extent(self) -> tuple[int, int]:
        """The sharp image's rows and columns."""
        return (self.unchanged or self.scenes[0].pan).shape[1:]
