"""The output's format. Tiles stream into a lossless GeoTIFF, and any other kind of file is copied from that."""

import os
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio.shutil
from rasterio.io import MemoryFile

from unips.errors import InputError
from unips.host.gdal_log import gdal_messages
from unips.imagery.files.gdal_errors import root_cause
from unips.imagery.files.reader import open_quietly
from unips.imagery.geometry.frame import Frame
from unips.limits import MAX_NAME_BYTES
from unips.options import DTYPES, FileOptions

BLOCK = 128  # This divides the default tile size, so that no block is compressed twice.
LOSSLESS = "NONE", "DEFLATE", "LZW", "ZSTD", "LZMA", "PACKBITS"


@dataclass(frozen=True)
class _Named:
    """A format that a file's name asks for, and the images that it can hold."""

    driver: str
    dtypes: tuple[str, ...] = DTYPES
    bands: tuple[int, ...] = ()  # any number, if empty. PNG would take a second or fourth for an alpha
    defaults: Mapping[str, str] = field(default_factory=dict)


_JPEG = _Named("JPEG", ("uint8",), (1, 3), {"QUALITY": "95"})
BY_SUFFIX = {
    ".png": _Named("PNG", ("uint8", "uint16"), (1, 3)),
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".jp2": _Named("JP2OpenJPEG", ("uint8", "uint16", "int16"), (), {"REVERSIBLE": "YES", "QUALITY": "100"}),
    ".img": _Named("HFA"),
}
WRITTEN_DRIVERS = ["GTiff", *dict.fromkeys(named.driver for named in BY_SUFFIX.values())]
MAX_JPEG_SIDE = 65_500
NOT_WRITTEN = re.compile(
    r"\.(asc|avif|bil|bip|bmp|bsq|ecw|envi|ers|gif|gpkg|h5|hdf|hdf5|hdr|he5|heic|j2k|jxl|kea|kmz|mat"
    r"|mbtiles|nc|nitf|npy|npz|ntf|pdf|pix|sid|vrt|webp|zarr)"
)


@dataclass(frozen=True)
class Conversion:
    """The copy into the final format. A `lossy` one gets a mask, since its nodata value would not survive."""

    driver: str
    options: Mapping[str, Any]
    lossy: bool = False

    @property
    def is_tiff(self) -> bool:
        return self.driver in ("GTiff", "COG")

    @property
    def warps(self) -> bool:
        """Whether GDAL resamples the copy to another grid, as a COG's options can ask."""
        has_scheme = str(self.options.get("TILING_SCHEME", "CUSTOM")).upper() != "CUSTOM"
        return has_scheme or bool({"TARGET_SRS", "RES", "EXTENT"} & self.options.keys())

    @property
    def keeps_values(self) -> bool:
        return not (self.lossy or self.warps or "NBITS" in self.options)


@dataclass(frozen=True)
class Format:
    tiles: Mapping[str, Any]  # the creation options of the GeoTIFF that the tiles go to
    conversion: Conversion | None


def _compression(chosen: dict[str, str], dtype: np.dtype[Any], cog: bool) -> dict[str, Any]:
    """The default creation options for the compression method that was `chosen`."""
    method, options = chosen.get("COMPRESS", "DEFLATE").upper(), dict[str, Any](COMPRESS="DEFLATE", BIGTIFF="IF_SAFER")
    if method in ("DEFLATE", "LZW", "ZSTD") and "NBITS" not in chosen:
        differencing = 3 if dtype.kind == "f" else 2
        options["PREDICTOR"] = "YES" if cog else differencing
    if method == "DEFLATE":
        options["LEVEL" if cog else "ZLEVEL"] = 1
    return options


def is_off(options: Mapping[str, Any], name: str) -> bool:
    """Whether a creation option is given, and false."""
    return str(options.get(name, "YES")).upper() in ("NO", "FALSE", "OFF", "0")


def _tiff_options(chosen: dict[str, str], dtype: np.dtype[Any], rgb: bool = False) -> dict[str, Any]:
    """A GeoTIFF's creation options: the defaults, overridden by those that were `chosen`."""
    # MINISBLACK, or GDAL would make the fourth of four 8-bit bands an alpha.
    options = {"TILED": "YES", "BLOCKXSIZE": BLOCK, "BLOCKYSIZE": BLOCK, "PHOTOMETRIC": "MINISBLACK"}
    if rgb:  # Ordinary image viewers need both.
        options |= {"PHOTOMETRIC": "RGB", "INTERLEAVE": "PIXEL"}
    elif (
        not is_off(chosen, "TILED")
        and chosen.get("PHOTOMETRIC", "").upper() != "YCBCR"
        and chosen.get("COMPRESS", "").upper() != "WEBP"
    ):
        options["INTERLEAVE"] = "BAND"
    return options | _compression(chosen, dtype, cog=False) | chosen


def _by_name(out: Path, named: _Named, file: FileOptions, bands: int, dtype: np.dtype[Any]) -> Conversion:
    """The conversion to the format that the output's name asks for, if that can hold the result."""
    if file.cog:
        raise InputError(f"format COG is a GeoTIFF, and {out} is named for another format: end its name with .tif")
    if dtype.name not in named.dtypes:
        raise InputError(
            f"{out} cannot hold {dtype}, only {' or '.join(named.dtypes)}: "
            "name a .tif, set dtype, or give --rgb for a picture"
        )
    if named.bands and bands not in named.bands:
        raise InputError(
            f"{out} cannot hold {bands} bands, only 1 or 3: name a .tif, pick three with bands, or give --rgb"
        )
    options = {**named.defaults, **file.chosen}
    irreversible = named.driver == "JP2OpenJPEG" and any(options[key].upper() != v for key, v in named.defaults.items())
    return Conversion(named.driver, options, lossy=named is _JPEG or irreversible)


def choose_format(out: Path, file: FileOptions, bands: int, dtype: np.dtype[Any]) -> Format:
    """Choose the format by the output's suffix. A suffix of no known format gets a GeoTIFF."""
    chosen, suffix, plain = file.chosen, out.suffix.lower(), _tiff_options({}, dtype, file.rgb)
    if NOT_WRITTEN.fullmatch(suffix):
        raise InputError(
            f"{out} is named for a format that unips does not write: name a .tif, {', '.join(BY_SUFFIX)} file, "
            "and convert it with gdal_translate"
        )
    if file.suffix in BY_SUFFIX and BY_SUFFIX.get(suffix) is not BY_SUFFIX[file.suffix]:
        raise InputError(f"{out} is not named for format {file.format}: end its name with {file.suffix}")
    if suffix in BY_SUFFIX:
        return Format(plain, _by_name(out, BY_SUFFIX[suffix], file, bands, dtype))
    exact = chosen.get("COMPRESS", "DEFLATE").upper() in LOSSLESS and "DISCARD_LSB" not in chosen
    if file.cog:
        # Averaging skips missing pixels, and cannot ring as a cubic does.
        options = {"OVERVIEW_RESAMPLING": "AVERAGE", "NUM_THREADS": "ALL_CPUS"} | _compression(chosen, dtype, cog=True)
        return Format(plain, Conversion("COG", options | chosen, lossy=not exact))
    if exact and "NBITS" not in chosen:
        return Format(_tiff_options(chosen, dtype, file.rgb), None)
    return Format(plain, Conversion("GTiff", _tiff_options(chosen, dtype, file.rgb), lossy=not exact))


def check_size(out: Path, form: Format, shape: tuple[int, int]) -> None:
    """Refuse at the start what GDAL would refuse only once every tile is done."""
    if form.conversion and not form.conversion.is_tiff and len(os.fsencode(f"{out.name}.aux.xml")) > MAX_NAME_BYTES:
        raise InputError(f"the name of {out} leaves no room for its sidecar's .aux.xml: shorten it, or name a .tif")
    if form.conversion and form.conversion.driver == "JPEG" and max(shape) > MAX_JPEG_SIDE:
        raise InputError(f"{out} cannot hold {max(shape)} pixels a side, only {MAX_JPEG_SIDE}: name a .tif, as a COG")


def fitted_to_tiles(form: Format, side: int, dtype: np.dtype[Any]) -> Format:
    """The same format, through a final copy if tiles of this side would fill its blocks in several steps.

    GDAL appends a compressed block anew each time it changes, which would leave the file full of stale ones.
    """
    blocks = (int(form.tiles[name]) for name in ("BLOCKXSIZE", "BLOCKYSIZE"))
    if form.conversion or not (is_off(form.tiles, "TILED") or any(side % block for block in blocks)):
        return form
    return Format(_tiff_options({}, dtype), Conversion("GTiff", form.tiles))


def check_creation_options(file: FileOptions, form: Format, frame: Frame, bands: int, dtype: np.dtype[Any]) -> None:
    """Try the user's options on a tiny image. Otherwise GDAL would only warn of a wrong one, or fail at the end."""
    if not file.creation_options:
        return
    name, image = f"{uuid.uuid4().hex}.tif", np.ones((bands, 64, 64), dtype)
    profile = {"driver": "GTiff", "count": bands, "height": 64, "width": 64, "dtype": dtype, **form.tiles}
    given = " ".join(f"{key}={value}" for key, value in file.creation_options.items())
    if form.conversion and form.conversion.warps:
        if not (frame.transform and frame.crs):
            raise InputError(f"the creation options (--co) {given} reproject the result, and the PAN is not on a map")
        profile |= {"crs": frame.crs, "transform": frame.transform}
    one_thread = {"NUM_THREADS": 1} if form.conversion and form.conversion.is_tiff else {}
    with gdal_messages() as problems, MemoryFile(filename=name) as probe, MemoryFile(filename=name) as copy:
        try:
            with open_quietly(probe.name, "w", **profile | {"NUM_THREADS": 1}) as dataset:
                dataset.write(image)
            if form.conversion:
                # An extent or a resolution that suits the whole result could make a huge copy of this.
                options = {key: value for key, value in form.conversion.options.items() if key not in ("EXTENT", "RES")}
                rasterio.shutil.copy(probe.name, copy.name, form.conversion.driver, **options | one_thread)
            with open_quietly(copy.name if form.conversion else probe.name) as dataset:
                dataset.read()
        except Exception as error:  # GDAL's errors reach here as rasterio's private classes
            problems.append(root_cause(error))
    if problems:
        cause = re.sub(rf"CPLE_\w+( in |:)|{name}: ", "", problems[0])
        raise InputError(f"the creation options (--co) {given} do not work: {cause}")
