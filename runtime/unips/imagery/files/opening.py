"""Opening a dataset, whatever the encoding of its metadata, and with few requests if it is behind a link."""

import re
from contextlib import suppress

import rasterio
import rasterio.shutil
from rasterio.io import DatasetReader, MemoryFile

from unips.host.gdal import no_georeferencing_warning
from unips.host.gdal_log import gdal_messages
from unips.imagery.files.links import UNCACHED, LinkError, gdal_attempt
from unips.limits import MAX_BANDS
from unips.storage.formats import decode_text

_SELF_CONTAINED = re.compile(r"(/vsi(?!zip|tar|gzip)\w+/|\w+://)[^?]*\.(tiff?|jp2)(\?.*)?", re.I)
_NO_SIDECARS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
# GDAL otherwise asks for some 35 sidecars of each file. These two can change which pixels are valid.
_FEW_SIDECARS = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "YES",
    "CPL_VSIL_CURL_ALLOWED_EXTENSIONS": ".tif,.tiff,.jp2,.aux.xml,.msk",
}


def _is_all_utf8(dataset: DatasetReader) -> bool:
    """Whether rasterio can decode all of the dataset's metadata."""
    with gdal_messages() as complaints:  # Rasterio only logs a tag that it cannot decode.
        _ = dataset.descriptions, dataset.units, dataset.gcps, dataset.files
        for index in dataset.indexes[:MAX_BANDS]:
            dataset.tags(index)
    return not any("decode" in complaint for complaint in complaints)


def open_as_utf8(location: str, drivers: list[str] | None) -> DatasetReader:
    """Open a dataset. Rasterio fails on metadata that is not UTF-8, so such a file is read through a recoded VRT."""
    with no_georeferencing_warning(), rasterio.Env():
        with suppress(UnicodeDecodeError):
            dataset = DatasetReader(location, driver=drivers) if drivers else rasterio.open(location)
            if _is_all_utf8(dataset):
                return dataset
        with MemoryFile(ext="vrt") as description:
            rasterio.shutil.copy(location, description.name, "VRT")
            return rasterio.open("".join(map(decode_text, description.read().splitlines(keepends=True))))


def _open_with_sidecars(link: str, drivers: list[str] | None, is_retry: bool, **settings: str) -> DatasetReader:
    # GDAL takes a sidecar that it could not fetch for an absent one, so it is told to retry those itself.
    with gdal_attempt(link, is_retry, GDAL_HTTP_MAX_RETRY="1", GDAL_HTTP_RETRY_DELAY="0.25", **settings) as messages:
        dataset = open_as_utf8(link, drivers)
        _ = dataset.mask_flag_enums, dataset.rpcs  # GDAL looks for these sidecars only when it is first asked.
    if any("IO error during reading" in message for message in messages):  # libtiff goes on without such a tag.
        dataset.close()
        raise LinkError(None, "a TIFF tag could not be read")
    return dataset


def open_link(link: str, drivers: list[str] | None, is_retry: bool) -> DatasetReader:
    """One attempt. A GeoTIFF or a JPEG 2000 with its own geotransform is spared GDAL's full search for sidecars."""
    if _SELF_CONTAINED.fullmatch(link):
        with _open_with_sidecars(link, drivers, is_retry, **UNCACHED, **_NO_SIDECARS) as alone:
            is_georeferenced = not alone.transform.is_identity
        return _open_with_sidecars(link, drivers, is_retry, **_FEW_SIDECARS if is_georeferenced else {})
    return _open_with_sidecars(link, drivers, is_retry, **UNCACHED)
