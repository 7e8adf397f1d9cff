"""What the output file looks like: its format, type, nodata value and metadata."""

import logging
import math
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import rasterio.shutil
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.io import DatasetWriter, MemoryFile

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.survey import Survey
from unips.imagery.pair import Pair
from unips.imagery.reader import open_quietly, root_cause
from unips.options import DTYPES, FORMATS, check_choice

BLOCK = 128  # divides the default tiles, so that no block is compressed twice
_ROLES = {"red": ColorInterp.red, "green": ColorInterp.green, "blue": ColorInterp.blue}


@dataclass(frozen=True)
class FileOptions:
    format: str = "GTiff"
    dtype: Any = None
    creation_options: Mapping[str, Any] = field(default_factory=dict)
    overwrite: bool = False
    resume: bool = False

    def __post_init__(self) -> None:
        check_choice(
            "format", {name.lower(): name for name in FORMATS}.get(str(self.format).lower(), self.format), FORMATS
        )
        if self.dtype is not None:
            check_choice("dtype", self.dtype_name, DTYPES)

    @property
    def cog(self) -> bool:
        return self.format.upper() == "COG"

    @property
    def dtype_name(self) -> str:
        name = getattr(self.dtype, "__name__", str(self.dtype)).lower()
        return "uint8" if name == "byte" else name


@dataclass(frozen=True)
class Encoding:
    """How results become the file's values."""

    dtype: np.dtype[Any]
    nodata: float | None
    highest: float = math.inf  # that the input's bit depth can hold

    def __call__(self, image: Array) -> NDArray[Any]:
        """Round and clip, and keep valid pixels off the nodata value."""
        gaps = np.isnan(image)
        if self.dtype.kind == "f":
            data = np.minimum(image, self.highest, dtype=self.dtype)
            if self.nodata is not None:
                nodata = self.dtype.type(self.nodata)
                # GDAL takes floats within a few units of the last place for nodata too.
                data[np.abs(data - nodata) <= 1e-6 * abs(nodata)] = nodata + max(2e-6 * abs(nodata), 1e-30)
                data[gaps] = nodata
            return data
        limits = np.iinfo(self.dtype)
        highest = min(limits.max, self.highest)
        rounded = np.rint(image, dtype=np.float32 if limits.bits <= 16 else np.float64)
        rounded[gaps] = 0
        data = rounded.clip(limits.min, highest, out=rounded).astype(self.dtype)
        if self.nodata is not None:
            nodata, hits = int(self.nodata), data == self.nodata
            down = nodata == highest or (nodata != limits.min and image[hits] < nodata)
            data[hits] = np.where(down, nodata - 1, nodata + 1)
            data[gaps] = nodata
        return data


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind == "f":
        return math.isnan(value) or abs(value) <= float(np.finfo(dtype).max)
    return np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value)


def _choose_nodata(pair: Pair, survey: Survey, dtype: np.dtype[Any]) -> float | None:
    """The MS's own value. A scene that has gaps and no such value gets one that it does not use."""
    tags = [band.get("nodatavals") for band in pair.bands] if pair.nodata is None else [pair.nodata]
    if all(tag is not None and str(tag) == str(tags[0]) for tag in tags) and _holds(dtype, tags[0]):
        return tags[0]
    grids = pair.scene.grids
    marked = pair.nodata is None and any(file.marks_gaps for file in pair.files)
    if not (survey.has_gaps or marked) and grids.rows.reached().all() and grids.columns.reached().all():
        return None
    if dtype.kind == "f":
        return 0 if pair.scene.zero_filled and not survey.has_zeros else math.nan
    return 0 if not survey.has_zeros else np.iinfo(dtype).min or np.iinfo(dtype).max


def choose_encoding(pair: Pair, survey: Survey, file: FileOptions) -> Encoding:
    """The MS's own type, unless another is asked for. Its bit depth is a bound only if its values keep to it."""
    dtype = np.dtype(file.dtype_name) if file.dtype else np.result_type(*(band.get("dtypes") for band in pair.bands))
    highest = max(2**band.bits - 1 if band.bits else math.inf for band in pair.bands)
    return Encoding(dtype, _choose_nodata(pair, survey, dtype), highest if survey.highest <= highest else math.inf)


def _with_defaults(file: FileOptions, dtype: np.dtype[Any], **defaults: Any) -> dict[str, Any]:
    chosen = {str(key).upper(): str(value) for key, value in file.creation_options.items()}
    compression = chosen.get("COMPRESS", "DEFLATE").upper()
    defaults.update(COMPRESS="DEFLATE", BIGTIFF="IF_SAFER")
    if compression in ("DEFLATE", "LZW", "ZSTD") and "NBITS" not in chosen:
        defaults["PREDICTOR"] = "YES" if file.cog else 3 if dtype.kind == "f" else 2
    if compression == "DEFLATE":
        defaults["LEVEL" if file.cog else "ZLEVEL"] = 1
    if (
        chosen.get("TILED", "YES").upper() in ("NO", "FALSE", "OFF", "0")
        or chosen.get("PHOTOMETRIC", "").upper() == "YCBCR"
    ):
        defaults.pop("INTERLEAVE", None)
    return defaults | chosen


def cog_options(file: FileOptions, dtype: np.dtype[Any]) -> dict[str, Any]:
    # Averaging skips missing pixels, and cannot ring as a cubic does.
    return _with_defaults(file, dtype, OVERVIEW_RESAMPLING="AVERAGE", NUM_THREADS="ALL_CPUS")


def tiff_profile(pair: Pair, encoding: Encoding, file: FileOptions) -> dict[str, Any]:
    """The GeoTIFF that tiles are written to. A COG is copied from it at the end."""
    pan, (count, height, width) = pair.files[0].dataset, pair.scene.shape
    # MINISBLACK, or GDAL would make the fourth of four 8-bit bands an alpha.
    layout = {
        "TILED": "YES",
        "BLOCKXSIZE": BLOCK,
        "BLOCKYSIZE": BLOCK,
        "INTERLEAVE": "BAND",
        "PHOTOMETRIC": "MINISBLACK",
    }
    profile = {"driver": "GTiff", "count": count, "height": height, "width": width, "dtype": encoding.dtype.name}
    profile.update(nodata=encoding.nodata, crs=pan.crs, transform=None if pan.transform.is_identity else pan.transform)
    return profile | _with_defaults(FileOptions() if file.cog else file, encoding.dtype, **layout)


def write_metadata(dataset: DatasetWriter, pair: Pair, tags: Mapping[str, Any]) -> None:
    pan = pair.files[0].dataset
    if pan.rpcs:
        dataset.rpcs = pan.rpcs
    if pan.gcps[0] and pan.transform.is_identity:
        dataset.gcps = pan.gcps[0], pan.gcps[1] or rasterio.CRS()
    dataset.descriptions = pair.band_names
    for plural in ("scales", "offsets", "units"):
        setattr(dataset, plural, [band.get(plural) for band in pair.bands])
    roles = []
    for number, (band, name) in enumerate(zip(pair.bands, pair.band_names, strict=True), 1):
        role = band.get("colorinterp")
        if role in (ColorInterp.alpha, ColorInterp.palette, ColorInterp.gray, ColorInterp.undefined):
            role = _ROLES.get((name or "").lower(), ColorInterp.gray if number == 1 else ColorInterp.undefined)
        roles.append(role)
        carried = band.file.dataset.tags(band.index).items()
        dataset.update_tags(
            number, **{k: v for k, v in carried if not k.startswith("STATISTICS_") and k not in ("ns", "bidx")}
        )
    dataset.colorinterp = roles
    dataset.update_tags(**{f"UNIPS_{key.upper()}": value for key, value in tags.items()})


@contextmanager
def _gdal_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage().partition(" in ")[2] or record.getMessage())

    logger, collector = logging.getLogger("rasterio"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)


def check_creation_options(profile: dict[str, Any], file: FileOptions) -> None:
    """Try the user's options on a tiny image. GDAL would only warn of a wrong one, and a COG's only at the end."""
    if not file.creation_options:
        return
    name = f"{uuid.uuid4().hex}.tif"
    with _gdal_warnings() as problems, MemoryFile(filename=name) as probe, MemoryFile(filename=name) as copy:
        try:
            with open_quietly(probe.name, "w", **profile | {"height": 16, "width": 16}) as dataset:
                dataset.write(np.ones((profile["count"], 16, 16), profile["dtype"]))
            if file.cog:
                rasterio.shutil.copy(probe.name, copy.name, "COG", **cog_options(file, np.dtype(profile["dtype"])))
            with open_quietly(copy.name if file.cog else probe.name) as dataset:
                dataset.read()
        except Exception as error:  # GDAL's errors reach here as rasterio's private classes
            problems.append(root_cause(error))
    if problems:
        given = " ".join(f"{key}={value}" for key, value in file.creation_options.items())
        raise InputError(f"the creation options (--co) {given} do not work: {problems[0].replace(name + ': ', '')}")
