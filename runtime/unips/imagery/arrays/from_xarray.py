"""xarray objects as scenes, as rioxarray, stackstac and odc-stac make them: placed by their coordinates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray
from rasterio import Affine

from unips.errors import BackendError, InputError, warn
from unips.imagery.arrays.dimensions import band_dim, spatial_dims, with_coordinates
from unips.imagery.arrays.from_numpy import array_source, as_image, check_bands_come_first
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import place, relate
from unips.imagery.geometry.repeats import on_true_grid
from unips.imagery.geometry.shapes import check_sizes
from unips.imagery.labels import Label
from unips.imagery.nodata.untagged_fill import find_other_fill
from unips.imagery.scene import Scene, black_level
from unips.imagery.sources import ArraySource, Source
from unips.resampling.grids import Grids

# Attributes and coordinates that describe a grid, so that a result must have the PAN's.
GRID_METADATA = {
    "transform",
    "resolution",
    "resolution_xy",
    "res",
    "spec",
    "crs",
    "epsg",
    "bounds",
    "gsd",
    "grid_mapping",
    "area",  # satpy's grid
    "ancillary_variables",  # satpy's other arrays on that grid
    "geobox",
    "geotransform",
    "GeoTransform",
    "crs_wkt",
    "spatial_ref",
}
BAND_METADATA = {"band", "title", "description", "common_name", "center_wavelength", "full_width_half_max"}


def _describes_grid(name: object) -> bool:
    return name in GRID_METADATA or str(name).startswith("proj:")


def time_dim(array: xarray.DataArray) -> Any:
    """The name of the array's time dimension, or None."""
    return next((dim for dim in array.dims if dim == "time" or array[dim].dtype.kind == "M"), None)


def as_data_array(name: str, image: Any) -> xarray.DataArray:
    """The image as a DataArray. A Dataset's variables become its bands."""
    if not isinstance(image, xarray.DataArray | xarray.Dataset):
        raise InputError(
            f"{name} must be a DataArray or a Dataset, as the other image is, not a {type(image).__name__}"
        )
    try:
        import rioxarray  # noqa: F401
    except ImportError:
        raise BackendError.missing_extra("sharpening xarray objects", "dask") from None
    if isinstance(image, xarray.DataArray):
        if (mapping := image.attrs.get("grid_mapping")) and mapping not in image.coords and not image.rio.crs:
            warn(f"{name} has lost its CRS, which its Dataset holds as {mapping}: open that with decode_coords='all'")
        return image
    image = with_coordinates(image)
    variables = {key: variable for key, variable in image.data_vars.items() if variable.ndim >= 2}
    if len({frozenset(variable.dims) for variable in variables.values()}) != 1 or band_dim(image):
        if len(variables) == 1:
            return next(iter(variables.values()))
        raise InputError(f"{name} must be a Dataset with one variable for each band, all on the same dims")
    fills = {str(variable.rio.nodata) for variable in variables.values()}
    if len(fills) > 1:
        variables = {key: variable.where(variable != variable.rio.nodata) for key, variable in variables.items()}
    array = xarray.Dataset(variables, image.coords, image.attrs).to_dataarray("band")
    first = next(iter(variables.values()))
    if first.rio.crs:
        array = array.rio.write_crs(first.rio.crs, grid_mapping_name=first.rio.grid_mapping)
    return array if len(fills) > 1 or first.rio.nodata is None else array.assign_attrs(_FillValue=first.rio.nodata)


def as_dataset(result: xarray.DataArray, like: xarray.Dataset) -> xarray.Dataset:
    """Undo `as_data_array`: each band becomes a variable, with the attributes that it has in `like`."""
    if band_dim(like):
        return result.to_dataset(name=result.name).assign_attrs(like.attrs)
    fill, dataset = result.attrs.get("_FillValue"), result.to_dataset("band")
    dataset.attrs = {key: value for key, value in result.attrs.items() if key != "_FillValue"}
    for key, variable in dataset.data_vars.items():
        own = {k: v for k, v in like[key].attrs.items() if not _describes_grid(k) and k not in ("nodata", "_FillValue")}
        variable.attrs = own if fill is None else own | {"nodata": fill, "_FillValue": fill}
        variable.encoding.update(result.encoding)
    return dataset


def _spacing(name: str, coordinate: xarray.DataArray) -> tuple[float, float]:
    """The first value and the step of an evenly spaced coordinate."""
    values = coordinate.to_numpy().astype(np.float64)
    step = (values[-1] - values[0]) / (len(values) - 1)
    if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > 0.1 * abs(step):
        raise InputError(f"the {coordinate.name} coordinates of {name} are not evenly spaced")
    return float(values[0]), float(step)


def _transform(name: str, array: xarray.DataArray) -> Affine | None:
    """The geotransform that the array's coordinates imply.

    Coordinates are pixel centres, unless a `transform` attribute shows them to be corners, as stackstac's are.
    """
    y, x = array.dims[1:]
    if y not in array.coords or x not in array.coords or min(array.shape[1:]) < 2:
        return array.rio.transform() if "xc" in array.coords else None  # rioxarray's mark of a rotated grid
    (top, down), (left, across) = _spacing(name, array[y]), _spacing(name, array[x])
    by_corners, stated = Affine(across, 0, left, 0, down, top), array.attrs.get("transform")
    if isinstance(stated, Affine | tuple | list | np.ndarray) and len(stated := tuple(stated)) in (6, 9):
        # A slice keeps the whole image's attribute, so the two may lie any whole number of pixels apart.
        apart = ~by_corners * Affine(*stated[:6])
        if apart.almost_equals(Affine.translation(round(apart.c), round(apart.f)), 0.01):
            return by_corners
    return by_corners * Affine.translation(-0.5, -0.5)


@dataclass(frozen=True)
class XarrayImage:
    """One date's DataArray, as [bands, rows, columns]."""

    array: xarray.DataArray
    frame: Frame
    nodata: float | None
    tagged: bool  # Whether `nodata` is the array's own, and not the user's.

    @classmethod
    def of(cls, name: str, array: xarray.DataArray, nodata: float | None) -> "XarrayImage":
        if array.ndim not in (2, 3):
            raise InputError(f"{name} must have dims (time, band, y, x) or fewer, not {array.dims}: pick one with isel")
        y, x = spatial_dims(array)
        if array.ndim == 2:
            array = array.expand_dims("band")
        array = array.transpose(..., y, x)
        frame = Frame(array.shape[1], array.shape[2], _transform(name, array), array.rio.crs)
        return cls(array, frame, array.rio.nodata if nodata is None else nodata, tagged=nodata is None)

    def source(self, name: str, look_for_fill: bool) -> Source:
        array = as_image(name, self.array.data)
        if not look_for_fill:
            return ArraySource(array, self.nodata)
        source = array_source(array, self.nodata)
        return find_other_fill(source, name) if self.tagged and self.nodata is not None else source

    def labels(self) -> list[Label]:
        """Each band's names, from the band coordinate, `common_name` or `long_name`."""
        array, count = self.array, len(self.array)
        listings = [array[array.dims[0]], array.coords.get("common_name", []), array.attrs.get("long_name", [])]
        names = [each for each in map(np.atleast_1d, listings) if each.shape == (count,) and each.dtype.kind in "UO"]
        if not names:
            return [Label()] * count
        return [Label(str(name), str(other)) for name, other in zip(names[0], names[:2][-1], strict=True)]

    def black_levels(self) -> tuple[float, ...]:
        """From the calibration in the attributes. Xarray moves that out of them when it applies it."""
        attrs, count = self.array.attrs, len(self.array)
        stated = attrs.get("scales", attrs.get("scale_factor", 1)), attrs.get("offsets", attrs.get("add_offset", 0))
        try:
            scales, offsets = (np.broadcast_to(np.asarray(each, float), count).tolist() for each in stated)
        except (TypeError, ValueError):  # These names mean something else here.
            return ()
        return tuple(map(black_level, scales, offsets))

    def pick(self, bands: list[int]) -> "XarrayImage":
        """Only these bands. An attribute that has an entry for each band is cut down to match."""
        count, array = len(self.array), self.array.isel({self.array.dims[0]: bands})
        array.attrs = dict(array.attrs)
        for key, value in array.attrs.items():
            listed = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)
            if listed and len(value) == count and not _describes_grid(key) and key != "valid_range":
                entries = [value[band] for band in bands]
                array.attrs[key] = np.array(entries) if isinstance(value, np.ndarray) else type(value)(entries)
        return replace(self, array=array)


def _counts_pixels(frame: Frame) -> bool:
    """Whether the frame has pixels of size 1 and no CRS."""
    transform = frame.transform
    return transform is not None and not frame.crs and (transform.a, transform.e) == (1, 1)


def _has_only_indices(frame: Frame, other: Frame) -> bool:
    """Whether `frame`'s coordinates are mere indices, as rioxarray gives to a file with no georeferencing."""
    if frame.transform and other.crs:
        return _counts_pixels(frame) and frame.transform.is_identity
    return _counts_pixels(frame) and _counts_pixels(other)


def _placing_frame(frame: Frame, other: Frame) -> Frame:
    """The frame by which an image is placed. One that has only indices is placed by its shape."""
    return replace(frame, transform=None) if _has_only_indices(frame, other) else frame


def scene_from_xarray(pan: XarrayImage, ms: XarrayImage, mtf: tuple[float, ...], read: bool) -> Scene:
    """The scene of two images. If `read` is false, no pixel is read, and only the scene's geometry may be used."""
    names = Scene.names
    sharp, coarse = pan.source(names[0], read), ms.source(names[1], read)
    if not (pan.frame.transform and ms.frame.transform):
        check_bands_come_first(sharp.shape, coarse.shape)
    check_sizes(sharp.shape, coarse.shape, names)
    to_pan = relate(_placing_frame(pan.frame, ms.frame), _placing_frame(ms.frame, pan.frame), names)
    placed, grids = place(to_pan, pan.frame.shape, coarse)
    if read:
        placed, grids = on_true_grid(placed, grids, names[1])
    return Scene(sharp, placed, Grids(grids.rows, grids.columns, mtf), black_levels=ms.black_levels())


def result_as_xarray(data: Any, pan: XarrayImage, ms: XarrayImage) -> xarray.DataArray:
    """`data` [B,H,W] as a DataArray, with the PAN's grid and all of the MS's other metadata."""
    band, flat = ms.array.dims[0], pan.array.isel({pan.array.dims[0]: 0}, drop=True)
    mappings = flat.rio.grid_mapping, ms.array.rio.grid_mapping
    coords = {name: c.variable for name, c in flat.coords.items() if name not in BAND_METADATA}
    for name, coordinate in ms.array.coords.items():
        if coordinate.dims in ((), (band,)) and not _describes_grid(name) and name not in mappings:
            coords[name] = coordinate.variable
    attrs = {key: value for key, value in ms.array.attrs.items() if not _describes_grid(key)}
    attrs = {key: value for key, value in attrs.items() if not key.startswith("STATISTICS_") and key != "_FillValue"}
    attrs |= {key: value for key, value in flat.attrs.items() if _describes_grid(key)}
    result = xarray.DataArray(data, coords, (band, *flat.dims), ms.array.name, attrs)
    result.encoding.update({key: value for key, value in flat.encoding.items() if key == "grid_mapping"})
    return result if ms.nodata is None else result.rio.write_nodata(ms.nodata, inplace=True)
