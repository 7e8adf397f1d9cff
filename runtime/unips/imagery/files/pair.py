"""Opening a PAN's and an MS's files as the scenes that are to be fused."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Span
from unips.host.gdal import block_cache
from unips.host.proj import working_proj_database
from unips.imagery.area import SPARE, Area, surroundings, under
from unips.imagery.deliveries.saturation import without_flags
from unips.imagery.files.block_cache import cache_bytes
from unips.imagery.files.carried import unsharpened_source
from unips.imagery.files.rasters import Band, coverage_of, on_one_grid, source_of
from unips.imagery.files.reader import PathLike
from unips.imagery.files.stamps import Stamps
from unips.imagery.files.swaths import frame_for_result
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.outline import Outline
from unips.imagery.geometry.placement import Change, place, ratio_of, relate
from unips.imagery.geometry.repeats import on_true_grid
from unips.imagery.geometry.shapes import check_sizes
from unips.imagery.nodata.coverage import Coverage
from unips.imagery.scene import Composite, Scene, black_level
from unips.imagery.selection import Selection, select
from unips.imagery.sources import Source
from unips.options import Options

LARGE_SCENE = 16_000_000  # In PAN pixels. A smaller scene is searched for data faster than its files are asked.


@dataclass(frozen=True)
class Pair:
    """The open inputs of one result."""

    selection: Selection
    composite: Composite
    frame: Frame  # The result's grid.
    area: Span  # Where the result lies in the whole sharp image.
    stamps: Stamps
    outline: Outline | None = None  # The cutline, in the result's pixels.

    @property
    def pan_must_stay(self) -> bool:
        """Whether co-registration must move the MS, and leave the PAN in place.

        It must if the result has bands of the sharp image, or if a NITF's rounded corners have placed the MS.
        """
        return self.selection.keeps_sharp or self.frame.rounded

    @property
    def scene(self) -> Scene:
        """The first scene. There are several only if the MS has bands of different pixel sizes."""
        return self.composite.scenes[0]


@dataclass(frozen=True)
class _Coarse:
    """The MS bands that share one grid, keyed by their index among the selection's coarse bands."""

    bands: dict[int, Band]
    frame: Frame
    names: tuple[str, str]
    to_pan: Change


def _coarse_grids(selection: Selection) -> list[_Coarse]:
    """Group the bands that are to be sharpened by their grids, and relate each grid to the PAN's."""
    pan, found = selection.sharp[0].raster, []
    left = dict(enumerate(selection.coarse))
    while left:
        first = next(iter(left.values())).raster
        bands = {place: band for place, band in left.items() if on_one_grid(band.raster.frame, first.frame)}
        names = pan.first.name, first.first.name
        check_sizes((len(selection.sharp), *pan.frame.shape), (len(bands), *first.frame.shape), names)
        found.append(_Coarse(bands, first.frame, names, relate(pan.frame, first.frame, names)))
        left = {place: band for place, band in left.items() if place not in bands}
    return found


def _on_pan(coverage: Coverage | None, to_pan: Change, shape: tuple[int, int]) -> Coverage | None:
    """An MS's coverage on the PAN's grid, with room for co-registration to move it."""
    if coverage is None:
        return None
    corners = to_pan(coverage.corners(SPARE))
    return Coverage.of(np.vstack([corners.min(2), corners.max(2)]).T, shape) if np.isfinite(corners).all() else None


def _scene(selection: Selection, coarse: _Coarse, pan: Source, span: Span, doubt_tags: bool) -> Scene:
    """The scene of one group of bands. `pan` is already cropped to this `span` of the sharp image."""
    bands, ms_span, shape = list(coarse.bands.values()), coarse.frame.whole, pan.shape[1:]
    if span != selection.sharp[0].raster.frame.whole:
        ms_span = under(span, coarse.to_pan, coarse.frame, coarse.names[1])
    source = without_flags(source_of(bands, ms_span, doubt_tags), [band.label for band in bands])
    to_pan, coverage = coarse.to_pan.between(ms_span, span), None
    if math.prod(shape) > LARGE_SCENE:
        of_pan = coverage_of(selection.sharp, span, pan)
        of_ms = _on_pan(coverage_of(bands, ms_span, source), to_pan, shape)
        coverage = of_pan & of_ms if of_pan and of_ms else of_pan or of_ms
    ms, grids = on_true_grid(*place(to_pan, shape, source), coarse.names[1])
    gains = tuple(selection.gains[place] for place in coarse.bands)
    grids = replace(grids, mtf=gains if len(set(gains)) > 1 else gains[:1])
    highest = max(2**band.label.bits - 1 if band.label.bits else math.inf for band in bands)
    black_levels = tuple(black_level(band.label.scale, band.label.offset) for band in bands)
    peak = bands[0].label.peak
    return Scene(pan, ms, grids, coarse.names, highest=highest, coverage=coverage, black_levels=black_levels, peak=peak)


@contextmanager
def open_pair(
    pan: PathLike,
    ms: PathLike | Sequence[PathLike] | None,
    options: Options,
    area: Area | None = None,
    rgb: bool = False,
    all_bands: bool = False,
) -> Iterator[Pair]:
    """Open the inputs. With no `ms`, `pan` is a product. `selection.select` describes `rgb` and `all_bands`."""
    with working_proj_database(), select(pan, ms, options, rgb, all_bands) as selection:
        stamps, raster, grids = Stamps.of(selection), selection.sharp[0].raster, _coarse_grids(selection)
        wanted, outline = (area or Area()).within(raster.frame, raster.first.name)
        ratio = max((ratio_of(coarse.to_pan, raster.frame, coarse.frame) for coarse in grids), default=0)
        span, inner = surroundings(wanted, raster.frame, ratio)
        columns, focus = span[1].stop - span[1].start, None
        if options.statistics == "scene" and wanted != raster.frame.whole:
            for coarse in grids:
                under(span, coarse.to_pan, coarse.frame, coarse.names[1])  # It refuses an area that the MS misses.
            span, inner, focus = raster.frame.whole, wanted, wanted

        with block_cache(cache_bytes(selection, columns, options.tile)):
            doubt_tags = options.nodata is None
            sharp = source_of(selection.sharp, span, doubt_tags)
            sharp = without_flags(sharp, [band.label for band in selection.sharp], interpolate=True)
            scenes = [replace(_scene(selection, coarse, sharp, span, doubt_tags), focus=focus) for coarse in grids]
            kept = [band for band in selection.sharp if band in selection.bands]
            unchanged = unsharpened_source(kept, selection.carried, raster.frame, span)
            held = [*(band for coarse in grids for band in coarse.bands.values()), *kept, *selection.carried]
            composite = Composite(scenes, [held.index(band) for band in selection.bands], inner, unchanged)
            yield Pair(selection, composite, frame_for_result(raster).crop(*wanted), wanted, stamps, outline)
