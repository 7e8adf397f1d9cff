"""Writing what QGIS knows of a layer into a file that unips reads."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsCsException,
    QgsGeometry,
    QgsProviderRegistry,
)

from .errors import PluginError

OUTLINE_VERTICES = 1000  # An outline that is converted to degrees gets at least so many, since its edges bend.


class Raster(NamedTuple):
    """What GDAL is to open, and with which open options."""

    location: str
    open_options: tuple[str, ...] = ()

    @classmethod
    def of(cls, layer: Any) -> Raster:
        if layer.providerType() != "gdal":
            raise PluginError(f"{layer.name()} is not a raster file: export it as one first")
        registry = QgsProviderRegistry.instance()
        parts = registry.decodeUri("gdal", layer.source())
        if parts.get("authcfg") or parts.get("credentialOptions"):
            raise PluginError(f"{layer.name()} needs credentials that only QGIS has: export it as a file first")
        if options := parts.pop("openOptions", None):
            return cls(registry.encodeUri("gdal", parts), tuple(options))
        return cls(layer.source())

    def write_vrt(self, path: Path) -> None:
        """Write a VRT, which holds the open options and no pixels."""
        try:
            source = gdal.OpenEx(self.location, gdal.OF_RASTER, open_options=list(self.open_options))
            copy = source and gdal.Translate(str(path), source, format="VRT")
        except RuntimeError:  # GDAL raises this only if another plug-in has asked it to.
            copy = None
        if copy is None:
            options = ", ".join(self.open_options)
            raise PluginError(f"cannot open {self.location} with {options}: {gdal.GetLastErrorMsg()}")
        for number in range(1, source.RasterCount + 1):  # Older releases of GDAL leave the wavelengths out.
            copy.GetRasterBand(number).SetMetadata(source.GetRasterBand(number).GetMetadata("IMAGERY"), "IMAGERY")
        copy.FlushCache()


def write_outline(source: Any, path: Path, transform_context: Any) -> None:
    """Write the geometries of a feature source as GeoJSON: in its own CRS if that has a code, or else in degrees."""
    crs, to_degrees = source.sourceCrs(), None
    if not crs.isValid():
        raise PluginError(f"the outline {source.sourceName()} has no CRS: assign one to the layer")
    if not re.match("(EPSG|ESRI|OGC|IGNF):", crs.authid()):
        crs = QgsCoordinateReferenceSystem("EPSG:4326")
        to_degrees = QgsCoordinateTransform(source.sourceCrs(), crs, transform_context)

    geometries = []
    for feature in source.getFeatures():
        if feature.geometry().isEmpty():
            continue
        geometry = QgsGeometry(feature.geometry().constGet().segmentize())  # GeoJSON has no curves.
        if to_degrees is not None:
            geometry = geometry.densifyByDistance(geometry.length() / OUTLINE_VERTICES)
            try:
                geometry.transform(to_degrees)
            except QgsCsException:
                raise PluginError(f"the outline {source.sourceName()} cannot be converted to degrees") from None
        geometries.append(json.loads(geometry.asJson()))
    named_crs = {"type": "name", "properties": {"name": crs.authid()}}
    path.write_text(json.dumps({"type": "GeometryCollection", "crs": named_crs, "geometries": geometries}), "utf-8")
