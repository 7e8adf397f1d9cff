"""Georeferencing that a result cannot keep as it is: a swath's arrays of coordinates, and sidecars that GDAL hides."""

import os
from contextlib import closing, suppress
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
from rasterio.control import GroundControlPoint

from unips.arrays import Points
from unips.errors import InputError, warn
from unips.host.gdal import sidecars_are_off
from unips.imagery.files.rasters import Raster
from unips.imagery.files.reader import RasterFile
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.geolocation import degrees

POINTS = 20  # A swath's result gets at most so many GCPs a side.
SIDECARS = ".tfw", ".tifw", ".pgw", ".pngw", ".jgw", ".j2w", ".wld", ".rpb", ".RPB", ".TFW"


def _sampled(file: RasterFile, tags: dict[str, str], axis: str) -> tuple[Points, Points, Points]:
    """A lattice of one coordinate's values, and its rows and columns in their array."""
    name, band = tags[f"{axis}_DATASET"], int(tags.get(f"{axis}_BAND", 1))
    if name.rpartition(":")[0] != file.dataset.name.rpartition(":")[0]:
        raise ValueError("the array is in another file, which the user did not name")
    with closing(RasterFile(name)) as array:
        dataset = array.dataset
        rows, columns = (np.unique(np.linspace(0, size - 1, POINTS).round()) for size in dataset.shape)
        spans = [(slice(int(row), int(row) + 1), slice(0, dataset.width)) for row in rows]
        values = np.array([array.read([band], span, [dataset.nodata])[0, 0, columns.astype(int)] for span in spans])
        return values.astype(float) * dataset.scales[band - 1] + dataset.offsets[band - 1], rows, columns


def _control_points(file: RasterFile, tags: dict[str, str]) -> list[GroundControlPoint]:
    """GCPs from the arrays of longitude and latitude, each of whose values is that of a pixel's centre."""
    (x, rows, columns), (y, *_) = (_sampled(file, tags, axis) for axis in "XY")
    is_valid = (np.abs(x) <= 360) & (np.abs(y) <= 90)
    if np.ptp(x[is_valid] % 360) < np.ptp(x[is_valid]) - 90:  # The swath crosses the antimeridian.
        x %= 360
    rows, columns = (
        float(tags.get(f"{kind}_OFFSET", 0)) + float(tags.get(f"{kind}_STEP", 1)) * places + 0.5
        for kind, places in (("LINE", rows), ("PIXEL", columns))
    )
    cells = [cell for cell in product(range(len(rows)), range(len(columns))) if is_valid[cell]]
    return [GroundControlPoint(rows[i], columns[j], x[i, j], y[i, j], id=str(n)) for n, (i, j) in enumerate(cells, 1)]


def warn_of_hidden_sidecars(raster: Raster) -> None:
    """Warn if an image has no place only because the user's settings keep GDAL from its sidecars."""
    path = raster.first.location
    if (raster.frame.crs or raster.frame.placed_by in ("rpcs", "gcps")) or not os.path.isfile(path):
        return
    candidates = [f"{path}.aux.xml"] + [str(Path(path).with_suffix(suffix)) for suffix in SIDECARS]
    hidden = [name for name in candidates if os.path.isfile(name) and name not in raster.first.paths]
    if hidden and sidecars_are_off():
        warn(
            f"{os.path.basename(hidden[0])} may hold the georeferencing of {raster.first.name}, but GDAL's sidecars "
            "are switched off: unset GDAL_PAM_ENABLED and GDAL_DISABLE_READDIR_ON_OPEN"
        )


def frame_for_result(raster: Raster) -> Frame:
    """The sharp image's frame. A swath's arrays of coordinates become GCPs."""
    frame, file = raster.frame, raster.first
    if frame.placed_by != "nothing" or not (tags := file.dataset.tags(ns="GEOLOCATION")):
        return frame
    points = []
    with suppress(InputError, LookupError, ValueError):
        points = _control_points(file, tags)
    if len(points) < 3 or len({point.row for point in points}) < 2:
        warn(f"the geolocation arrays of {file.name} cannot be kept, so the result has none: gdalwarp the inputs first")
        return frame
    return replace(frame, gcps=points, gcp_crs=degrees())
