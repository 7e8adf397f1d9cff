"""The output file's metadata: its georeferencing, its bands, and how it was made."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import rasterio
from rasterio.enums import ColorInterp
from rasterio.io import DatasetWriter

from unips.imagery.geometry.frame import Frame
from unips.imagery.labels import Acquisition, Label
from unips.jobs.output.encoding import Encoding
from unips.jobs.output.formats import Format


def tiff_profile(frame: Frame, bands: int, encoding: Encoding, form: Format) -> dict[str, Any]:
    """Rasterio's profile for the GeoTIFF that tiles are written to."""
    size = {"count": bands, "height": frame.height, "width": frame.width}
    values = {"dtype": encoding.dtype.name, "nodata": encoding.nodata}
    return {"driver": "GTiff", **size, **values, "crs": frame.crs, "transform": frame.transform, **form.tiles}


def _role(label: Label, number: int) -> ColorInterp:
    """The colour interpretation of the band that has this number, from 1."""
    name = label.role or (label.name or "").lower()
    if label.role or name in ("red", "green", "blue"):
        return ColorInterp[name]
    return ColorInterp.gray if number == 1 else ColorInterp.undefined


def _band_tags(label: Label) -> dict[str, Any]:
    """The tags that the input band had, and those that its label adds."""
    tags: dict[str, Any] = {"VENDOR_NAME": label.vendor_name, "BIT_DEPTH": label.bits}
    tags["SOLAR_IRRADIANCE"] = label.solar_irradiance
    if label.wavelength:  # as ENVI and QGIS look for it
        tags |= {"wavelength": label.wavelength, "wavelength_units": "Micrometers"}
    carried = {key: value for key, value in label.tags.items() if key not in ("ns", "bidx")}  # rasterio's own arguments
    return {key: value for key, value in tags.items() if value} | carried


def _write_acquisition(dataset: DatasetWriter, acquisition: Acquisition) -> None:
    tags = {
        "ACQUISITION_TIME": acquisition.iso_time,
        "SUN_ELEVATION": acquisition.sun_elevation,
        "SUN_AZIMUTH": acquisition.sun_azimuth,
        "EARTH_SUN_DISTANCE": acquisition.sun_distance,
    }
    dataset.update_tags(**{key: value for key, value in tags.items() if value is not None})
    if isinstance(acquisition.time, datetime):  # where GDAL's own readers of vendors' metadata put it
        dataset.update_tags(ns="IMAGERY", ACQUISITIONDATETIME=f"{acquisition.time:%Y-%m-%d %H:%M:%S}")


def write_metadata(
    dataset: DatasetWriter, frame: Frame, labels: Sequence[Label], inherited: Mapping[str, str], tags: Mapping[str, Any]
) -> None:
    """Write what the profile cannot hold. `inherited` are the inputs' tags. Each of `tags` gets the prefix UNIPS_."""
    dataset.update_tags(**inherited)
    if frame.rpcs:
        dataset.rpcs = frame.rpcs
    if frame.gcps and not frame.transform:
        dataset.gcps = frame.gcps, frame.gcp_crs or rasterio.CRS()
    dataset.descriptions = [label.name for label in labels]
    dataset.scales = [label.scale for label in labels]
    dataset.offsets = [label.offset for label in labels]
    dataset.units = [label.unit for label in labels]
    dataset.colorinterp = [_role(label, number) for number, label in enumerate(labels, 1)]
    for number, label in enumerate(labels, 1):
        dataset.update_tags(number, **_band_tags(label))
        spectrum = {"CENTRAL_WAVELENGTH_UM": label.wavelength, "FWHM_UM": label.bandwidth}
        if label.wavelength:
            dataset.update_tags(number, ns="IMAGERY", **{key: value for key, value in spectrum.items() if value})
    _write_acquisition(dataset, labels[0].acquisition)
    dataset.update_tags(**{f"UNIPS_{key.upper()}": value for key, value in tags.items()})
