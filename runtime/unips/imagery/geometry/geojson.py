"""Reading polygons from GeoJSON."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS

from unips.arrays import Points
from unips.errors import InputError
from unips.host.proj import working_proj_database
from unips.keywords import Cutline
from unips.storage.formats import decode_text

MAX_BYTES = 64 << 20
_OTHER_FORMATS = ".shp", ".gpkg", ".kml", ".kmz", ".gml", ".fgb", ".zip", ".dxf", ".gpx"
# Only a CRS's code is used. GDAL would open any other name as a file or a link.
# A compound CRS names the map's code first, and then that of its heights.
_CRS_CODE = re.compile(r"(EPSG|ESRI|OGC|IGNF)[:/]+(?:[\d.]+[:/]|xml#)?(\w+)(?=$|[,+&])", re.IGNORECASE)

Polygon = list[Points]  # Its outer ring and then its holes, each as the x and y [2,N] of its vertices.


@dataclass(frozen=True)
class Polygons:
    path: str | None  # None unless they were read from a file
    parts: list[Polygon]
    crs: CRS | None  # None if the file names none
    ignored: str = ""  # the types of any geometries that are no polygons

    @property
    def name(self) -> str:
        return _named(self.path)


def _named(path: str | None) -> str:
    return f"cutline {path}" if path else "cutline"


def _parsed(text: str) -> Any:
    """One JSON object, or one on each line, as ogr2ogr's GeoJSONSeq has them."""
    try:
        return json.loads(text)
    except ValueError as error:
        try:
            features = [json.loads(line) for line in text.replace("\x1e", "").split("\n") if line.strip()]
        except ValueError:
            raise error from None
        if not features:
            raise
    return {"type": "FeatureCollection", "features": features}


def _load(path: Path) -> Any:
    if path.suffix.lower() in _OTHER_FORMATS:
        raise InputError(f"cutline {path} is not GeoJSON: convert it, as with ogr2ogr outline.geojson {path.name}")
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read cutline {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"cutline {path} is larger than {MAX_BYTES >> 20} MB: simplify it, or keep fewer polygons")
    try:
        return _parsed(decode_text(data))
    except (ValueError, RecursionError) as error:
        raise InputError(f"cutline {path} is not valid JSON: {error}") from None


def _kind(node: Mapping[str, Any]) -> str:
    """An object's type, in lower case. GDAL accepts any case too."""
    return str(node["type"]).strip().lower()


def _geometries(node: Any) -> Iterator[Mapping[str, Any]]:
    """The geometries in a collection, a feature or a geometry."""
    if node is None:  # A feature may have no geometry.
        return
    if _kind(node) == "feature":
        yield from _geometries(node["geometry"])
    elif _kind(node) in ("featurecollection", "geometrycollection"):
        for member in node["features" if _kind(node) == "featurecollection" else "geometries"]:
            yield from _geometries(member)
    else:
        yield node


def _ring(positions: Any) -> Points:
    """A ring's x and y. Heights are dropped, and the ring need not repeat its first vertex."""
    ring = np.array([(position[0], position[1]) for position in positions], float).T
    if len(positions) < 3 or any(isinstance(position, str) for position in positions) or not np.isfinite(ring).all():
        raise ValueError("a ring needs at least three positions, each of two numbers")
    return ring


def _polygons(content: Any, path: str | None, crs: CRS | None) -> Polygons:
    polygons, others = [], set()
    for geometry in _geometries(content):
        if _kind(geometry) == "polygon":
            polygons.append(geometry["coordinates"])
        elif _kind(geometry) == "multipolygon":
            polygons += geometry["coordinates"]
        else:
            others.add(f"{geometry['type']:.40}")
    # An empty polygon has no ring, or as Shapely writes it, an empty one.
    parts = [[_ring(ring) for ring in rings if len(ring)] for rings in polygons if len(rings) and len(rings[0])]
    kinds = " and ".join(sorted(others)[:4])
    if not parts:
        raise InputError(
            f"{_named(path)} has no polygon" + (f", only {kinds}: an outline must enclose an area" * bool(kinds))
        )
    return Polygons(path, parts, crs, kinds)


def _stated_crs(content: Mapping[str, Any], name: str) -> CRS | None:
    """The `crs` member of the GeoJSON of 2008, which GDAL and QGIS still write."""
    if not (member := content.get("crs")):
        return None
    properties = {"name": member} if isinstance(member, str) else member["properties"]
    text = f"EPSG:{properties['code']}" if "code" in properties else str(properties.get("name", properties))
    try:
        if code := _CRS_CODE.search(text.strip()):
            return CRS.from_user_input(f"{code[1].upper()}:{code[2].upper()}")
    except ValueError:
        pass
    raise InputError(f"{name} names an unknown CRS, {text:.80}: save it in longitude and latitude (EPSG:4326)")


def read_polygons(cutline: Cutline) -> Polygons:
    """Read a GeoJSON file, text or mapping, or an object with `__geo_interface__`, such as Shapely's."""
    if isinstance(cutline, str) and cutline.lstrip().startswith("{"):  # This is what `shapely.to_geojson` gives.
        with suppress(ValueError, RecursionError):
            cutline = json.loads(cutline)
    path = os.fspath(cutline) if isinstance(cutline, str | os.PathLike) else None
    name, content = _named(path), _load(Path(path)) if path else getattr(cutline, "__geo_interface__", cutline)
    if not isinstance(content, Mapping):
        raise InputError(f"{name} is not GeoJSON: it must be a polygon, a feature or a collection of them")
    own_crs = getattr(cutline, "crs", None)  # GeoPandas leaves its CRS out of `__geo_interface__`.
    try:
        with working_proj_database(), rasterio.Env():
            crs = CRS.from_user_input(own_crs) if own_crs else _stated_crs(content, name)
        return _polygons(content, path, crs)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{name} is not valid GeoJSON: an object lacks its {error}") from None
    except (AttributeError, IndexError, OverflowError, RecursionError, TypeError, ValueError):
        raise InputError(
            f"{name} is not valid GeoJSON: a polygon must be a list of rings, each of at least three [x, y] numbers"
        ) from None
