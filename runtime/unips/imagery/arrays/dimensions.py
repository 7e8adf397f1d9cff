"""Telling which of an xarray object's dimensions are its rows, its columns and its bands."""

from collections.abc import Hashable

import xarray

# The names that libraries and instruments use, in lower case.
ROWS = {"y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack", "along_track", "height", "ny"}
ROWS |= {"ydim", "south_north", "number_of_lines", "scanline"}
COLUMNS = {"x", "lon", "long", "longitude", "easting", "col", "cols", "column", "columns", "sample", "samples", "nx"}
COLUMNS |= {"pixel", "pixels", "crosstrack", "across_track", "width", "xdim", "west_east", "pixels_per_line"}
BANDS = {"band", "bands", "channel", "channels", "wavelength", "wavelengths", "wl", "variable", "spectral", "c", "rgb"}
_STANDARD_NAMES = {"projection_y_coordinate": "Y", "latitude": "Y", "projection_x_coordinate": "X", "longitude": "X"}


def _axis(array: xarray.DataArray, dim: Hashable) -> str | None:
    """The letter Y or X, by the CF conventions' attributes or else by the name."""
    attrs, name = array[dim].attrs, str(dim).lower()
    stated = str(attrs.get("axis", "")).upper() or _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    return stated if stated in ("Y", "X") else "Y" if name in ROWS else "X" if name in COLUMNS else None


def band_dim(image: xarray.DataArray | xarray.Dataset) -> Hashable | None:
    return next((dim for dim in image.dims if str(dim).lower() in BANDS), None)


def spatial_dims(array: xarray.DataArray) -> tuple[Hashable, Hashable]:
    """The dimensions of the rows and of the columns. Unknown ones are taken in their order, with the bands first."""
    axes = {_axis(array, dim): dim for dim in array.dims}
    if "Y" in axes and "X" in axes:
        return axes["Y"], axes["X"]
    others = [dim for dim in array.dims if array.ndim == 2 or dim != band_dim(array)]
    return others[-2], others[-1]


def with_coordinates(dataset: xarray.Dataset) -> xarray.Dataset:
    """A Dataset whose CRS, longitudes and latitudes are coordinates. `open_dataset` can leave them among the data."""

    def is_coordinate(name: Hashable, variable: xarray.DataArray) -> bool:
        is_crs = variable.size == 1 and bool({"crs_wkt", "spatial_ref", "grid_mapping_name"} & variable.attrs.keys())
        return is_crs or str(name).lower() in ("lat", "lon", "latitude", "longitude")

    return dataset.set_coords([name for name, variable in dataset.data_vars.items() if is_coordinate(name, variable)])
