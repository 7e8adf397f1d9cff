"""PROJ's database, which PROJ_DATA or PROJ_LIB often leaves pointing at another install's, such as PostGIS's."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import rasterio
from rasterio._env import PROJDataFinder, set_proj_data_search_path
from rasterio.crs import CRS
from rasterio.errors import CRSError

from unips.errors import warn
from unips.host.shared import shared

VARIABLES = "PROJ_DATA", "PROJ_LIB"
NATIONAL_GRID = "EPSG", 27700  # GDAL knows UTM and WGS 84 even with no database.


def _database_works() -> bool:
    try:
        with rasterio.Env():
            CRS.from_authority(*NATIONAL_GRID)
    except CRSError:
        return False
    return True


def _point_to(variable: str, folder: str) -> None:
    os.environ[variable] = folder
    set_proj_data_search_path(folder)


@shared
@contextmanager
def working_proj_database() -> Iterator[None]:
    """With a database that it cannot read, GDAL drops a file's CRS in silence. Rasterio's own is used in its place."""
    variable = next((name for name in VARIABLES if name in os.environ), None)
    if variable is None or _database_works():
        yield
        return
    theirs = os.environ[variable]
    # Rasterio gives PROJ this variable's value again whenever a thread enters an `Env`.
    _point_to(variable, PROJDataFinder().search_wheel() or theirs)
    try:
        if not _database_works():
            warn(f"PROJ cannot use the database in {theirs}, so a CRS may be lost: unset {variable}")
        yield
    finally:
        _point_to(variable, theirs)
