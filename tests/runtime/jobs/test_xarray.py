"""Arrays as the real stackstac, odc-stac and rioxarray load them."""

from datetime import datetime

import numpy as np
import odc.stac
import pystac
import pytest
import rioxarray
import stackstac
import xarray

import unips
from tests.support import CRS, LEFT, TOP, grid, make_pair, psnr, write
from unips.errors import InputWarning

NAMES = ["blue", "green", "red", "nir"]
BOUNDS = LEFT, TOP - 96, LEFT + 128, TOP


@pytest.fixture
def dates():
    return [make_pair(seed=seed)[:2] for seed in range(2)]


@pytest.fixture
def items(tmp_path, dates):
    found = []
    for day, (pan, ms) in enumerate(dates, 1):
        footprint = {"type": "Polygon", "coordinates": [[[2, 45], [4, 45], [4, 46], [2, 46], [2, 45]]]}
        item = pystac.Item(f"day{day}", footprint, [2, 45, 4, 46], datetime(2020, 1, day), {"proj:epsg": 32631})
        item.stac_extensions = ["https://stac-extensions.github.io/projection/v1.1.0/schema.json"]
        item.stac_extensions.append("https://stac-extensions.github.io/raster/v1.1.0/schema.json")
        for name, band, pixel in [("pan", pan[0], 1), *((name, band, 4) for name, band in zip(NAMES, ms, strict=True))]:
            path = write(tmp_path / f"{day}{name}.tif", band[None], grid(pixel), nodata=-1)
            facts = {"proj:shape": band.shape, "proj:transform": grid(pixel)[:6], "gsd": pixel}
            facts |= {"eo:bands": [{"common_name": name}], "raster:bands": [{"nodata": -1, "data_type": "float32"}]}
            item.add_asset(name, pystac.Asset(str(path), name, None, pystac.MediaType.GEOTIFF, ["data"], facts))
        found.append(item)
    return found


def stacks(items):
    plain = [item.to_dict() for item in items]
    return (stackstac.stack(plain, names, 32631, pixel, BOUNDS) for names, pixel in ((["pan"], 1), (NAMES, 4)))


def test_stackstac(sharpener, items, dates):
    pan, ms = stacks(items)
    result = sharpener(pan, ms, bands="red,green", align="none")
    assert (result.dims, bool(result.chunks)) == (("time", "band", "y", "x"), True)
    assert (list(result.common_name), list(result.id)) == (["red", "green"], ["day1", "day2"])
    assert (result.transform, result.resolution, result.spec) == (pan.transform, 1, pan.spec)
    assert result.rio.bounds() == pan.rio.bounds()
    for image, date in zip(result.to_numpy(), dates, strict=True):
        assert psnr(image, sharpener(*date, bands=[3, 2], align="none")) > 90
    cut = sharpener(pan[1, 0, 32:], ms[1, :, 8:], align="none")  # whose attributes are still the whole stack's
    assert psnr(cut.to_numpy(), sharpener(dates[1][0][:, 32:], dates[1][1][:, 8:], align="none")) > 90


@pytest.mark.parametrize("chunks", [None, {}], ids=["eager", "lazy"])
def test_odc_stac(sharpener, items, dates, chunks):
    area = {"x": BOUNDS[::2], "y": BOUNDS[1::2], "crs": CRS, "chunks": chunks}
    pan, ms = (odc.stac.load(items, names, resolution=pixel, **area) for names, pixel in ((["pan"], 1), (NAMES, 4)))
    result = sharpener(pan, ms, bands=["nir", "blue"])
    assert (list(result.data_vars), result.nir.dims, result.nir.nodata) == (["nir", "blue"], ("time", "y", "x"), -1)
    assert result.odc.geobox == result.nir.odc.geobox == pan.odc.geobox
    np.testing.assert_array_equal(result.time, ms.time)
    for image, date in zip(result.to_dataarray().transpose("time", ...).to_numpy(), dates, strict=True):
        assert psnr(image, sharpener(*date, bands=[4, 1])) > 90
    assert sharpener(pan.pan, ms.red).dims == ("time", "band", "y", "x")


def test_dates_are_matched_and_an_empty_one_costs_no_other(sharpener, items, dates):
    pan, ms = (stack.compute() for stack in stacks(items))
    ms[0] = np.nan
    result = sharpener(pan[::-1], ms).to_numpy()
    assert np.isnan(result[0]).all()
    assert psnr(result[1], sharpener(*dates[1])) > 90
    with pytest.raises(unips.UnipsError, match="each date"):
        sharpener(pan, ms.assign_coords(time=ms.time + np.timedelta64(9, "D")))


def test_attributes_follow_the_chosen_bands(sharpener, items):
    pan, ms = (stack[0].compute() for stack in stacks(items))
    result = sharpener(pan, ms.assign_attrs(scales=(1, 2, 3, 4), long_name=NAMES, note="kept"), bands=[4, 2])
    assert (result.scales, result.long_name, result.note) == ((4, 2), ["nir", "green"], "kept")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_coordinates_that_only_count_pixels_do_not_place_an_image(sharpener, dates, tmp_path):
    pan, ms = dates[0]
    expected = sharpener(pan, ms)
    bare_pan, bare_ms, placed_pan = (
        rioxarray.open_rasterio(write(tmp_path / f"{index}.tif", image, transform))
        for index, (image, transform) in enumerate([(pan, None), (ms, None), (pan, grid(1))])
    )
    assert psnr(sharpener(bare_pan, bare_ms).values, expected) > 90
    with pytest.warns(InputWarning, match="the MS has no georeferencing"):
        assert psnr(sharpener(placed_pan, bare_ms).values, expected) > 90
    indexed = (
        xarray.DataArray(image, {"y": range(image.shape[1]), "x": range(image.shape[2])}, ("band", "y", "x"))
        for image in (pan, ms)
    )
    assert psnr(sharpener(*indexed).values, expected) > 90


def test_satpys_area_is_the_pans(sharpener, pair):
    pan, ms = (xarray.DataArray(image, dims=("bands", "y", "x"), attrs={"area": image.shape[1:]}) for image in pair[:2])
    assert sharpener(pan, ms).attrs["area"] == (128, 160)
    assert "area" not in sharpener(pan.drop_attrs(), ms).attrs


def test_a_collar_that_the_fill_value_overlooks(sharpener, pair):
    pair[1][..., :10] = 0
    pan, ms = (xarray.DataArray(image, dims=("band", "y", "x"), attrs={"_FillValue": -1}) for image in pair[:2])
    with pytest.warns(unips.InputWarning, match="took 0 for fill in the MS"):
        assert (sharpener(pan, ms) == -1).sum() == 4 * 128 * 40


def placed(image, pixel, dims=("y", "x")):
    rows, columns = ((np.arange(size) + 0.5) * pixel for size in image.shape[1:])
    return xarray.DataArray(image, {dims[0]: TOP - rows, dims[1]: LEFT + columns}, ("band", *dims))


@pytest.mark.parametrize("dims", [("Y", "X"), ("northing", "easting"), ("Latitude", "Longitude"), ("j", "i")])
@pytest.mark.parametrize("order", [(0, 2, 1), (1, 2, 0), (2, 1, 0)])
def test_other_names_and_orders_of_dimensions(sharpener, pair, dims, order):
    ms = placed(pair[1], 4, dims)
    if dims == ("j", "i"):
        ms["j"].attrs["axis"], ms["i"].attrs["standard_name"] = "Y", "projection_x_coordinate"
    result = sharpener(placed(pair[0], 1), ms.transpose(*np.take(ms.dims, order)), fast=True)
    np.testing.assert_array_equal(result, sharpener(*pair[:2], fast=True))


def test_unknown_dimensions_with_the_bands_last(sharpener, pair):
    pan, cube = xarray.DataArray(pair[0][0], dims=("a", "b")), pair[1].transpose(1, 2, 0)
    result = sharpener(pan, xarray.DataArray(cube, dims=("a", "b", "wavelength")), fast=True)
    np.testing.assert_array_equal(result, sharpener(*pair[:2], fast=True))
    with pytest.raises(unips.UnipsError, match="bands must come first"):
        sharpener(pan, xarray.DataArray(cube, dims=("a", "b", "k")), fast=True)


def test_a_reopened_netcdf_keeps_its_crs(sharpener, pair, tmp_path):
    def saved(dataset, **options):
        dataset.to_netcdf(tmp_path / "saved.nc", engine="scipy")
        return xarray.load_dataset(tmp_path / "saved.nc", engine="scipy", **options)

    pan, ms = (
        saved(placed(image, pixel).assign_coords(band=NAMES[: len(image)]).to_dataset("band").rio.write_crs(CRS))
        for image, pixel in zip(pair, (1, 4), strict=False)
    )
    assert "spatial_ref" in ms.data_vars
    assert saved(sharpener(pan, ms, fast=True), decode_coords="all").rio.crs == CRS
    with pytest.warns(InputWarning, match="has lost its CRS"):
        sharpener(pan["blue"], ms["red"], fast=True)
