"""The QGIS Processing plug-in. It runs in QGIS's Python, which may be as old as 3.9, and never imports unips.

QGIS and rasterio each bring their own GDAL, so unips runs as another process, from an environment of its own.
Only `provider`, `algorithms`, `layers` and `display` import QGIS.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """QGIS calls this to load the plug-in."""
    from .provider import Plugin

    return Plugin()
