"""Which files and bands a result is made of."""

import json
import re
import warnings

import numpy as np
import pytest
import rasterio
import scipy.io
from PIL import Image
from rasterio.transform import GCPTransformer

from tests.runtime.imagery.deliveries import vendors
from tests.support import SHARED, grid, make_pair, needs_shared, psnr, read, write, write_pair
from unips import InputWarning
from unips.errors import InputError


def described(path):
    with rasterio.open(path) as file:
        place = file.crs, file.transform, file.rpcs and file.rpcs.to_dict()
        return file.descriptions, file.scales, file.offsets, file.nodata, place, file.tags().get("ACQUISITION_TIME")


@pytest.mark.parametrize(
    ("make", "options", "patterns"),
    [
        (vendors.maxar, {}, ["*PAN/*.TIF", "*MUL/*.TIF"]),
        (vendors.maxar, {"basic": True}, ["*PAN/*.TIF", "*MUL/*.TIF"]),
        (vendors.maxar, {"tiled": True}, ["*PAN/*.TIL", "*MUL/*.TIL"]),
        (vendors.dimap, {}, ["*_P_*/IMG_*", "*_MS_*/IMG_*"]),
        (vendors.dimap, {"tiled": True, "primary": True}, ["*_P_*/DIM_*", "*_MS_*/DIM_*"]),
        (vendors.gaofen, {}, ["*PAN1.tiff", "*MSS1.tiff"]),
        (vendors.kompsat, {}, [f"*_{letter}.tif" for letter in "PBGRN"]),
        (vendors.landsat, {}, [f"*_B{band}.TIF" for band in (8, 1, 2, 3, 4, 5, 6, 7)]),
    ],
)
def test_a_vendors_files_get_what_their_folder_gets(fuse, tmp_path, make, options, patterns):
    root = make(tmp_path / "order", **options)
    pan, *ms = (next(root.glob(pattern)) for pattern in patterns)
    expected, facts = fuse(root, None, fast=True), described(fuse.out)
    np.testing.assert_array_equal(fuse(pan, ms, fast=True), expected)
    assert described(fuse.out) == facts


def test_named_files_keep_their_order_and_one_tile_keeps_its_labels(fuse, tmp_path):
    root = vendors.landsat(tmp_path / "landsat")
    pan, *ms = (next(root.glob(f"*_B{band}.TIF")) for band in (8, 4, 3, 2))
    fuse(pan, ms, fast=True, strict=True, bands="1,2,3")
    assert described(fuse.out)[0] == ("red", "green", "blue")
    root = vendors.maxar(tmp_path / "maxar", tiled=True)
    pan, ms = (next(root.glob(f"*{half}/*R2C1*.TIF")) for half in ("PAN", "MUL"))
    assert fuse(pan, ms, fast=True).shape[1:] == read(pan).shape[1:]
    assert described(fuse.out)[0] == tuple(vendors.EIGHT.values())


def test_a_vendors_file_that_has_lost_bands_is_read_on_its_own(fuse, tmp_path):
    root = vendors.maxar(tmp_path / "order")
    pan, ms = (next(root.glob(f"*{half}/*.TIF")) for half in ("PAN", "MUL"))
    write(tmp_path / "two.tif", read(ms)[:2], grid(4)).replace(ms)
    with pytest.warns(InputWarning, match="metadata is not used"):
        assert len(fuse(pan, ms, fast=True)) == 2


@pytest.mark.parametrize(
    ("bands", "indices"),
    [
        ("all", [0, 1, 2, 3]),
        ("2-4", [1, 2, 3]),
        ("3-1,4", [2, 1, 0, 3]),
        (["1-2", 4], [0, 1, 3]),
        ("ALL,1", [0, 1, 2, 3, 0]),
    ],
)
def test_ranges_of_bands(sharpener, bands, indices):
    pan, ms, _ = make_pair()
    np.testing.assert_array_equal(sharpener(pan, ms, fast=True, bands=bands), sharpener(pan, ms, fast=True)[indices])


@pytest.mark.parametrize("bands", ["2-5", "0-2", "2-", "1-2-3", "-"])
def test_a_range_past_the_bands_is_refused(sharpener, bands):
    with pytest.raises(InputError, match="bands 1 to 4"):
        sharpener(*make_pair()[:2], fast=True, bands=bands)


def test_positions_that_are_not_the_vendors_numbers_get_a_warning(fuse, tmp_path):
    product = vendors.small_sentinel2(tmp_path / "S2A_MSIL2A_x.SAFE")
    with pytest.warns(InputWarning, match="gave B05,B04,B03. If you meant the vendor's own, give B4,B3,B2"):
        fuse(product, None, fast=True, bands="4,3,2")
    fuse(product, None, fast=True, strict=True, bands="B2-B4")
    assert described(fuse.out)[0] == ("blue", "green", "red")
    fuse(vendors.landsat(tmp_path / "landsat"), None, fast=True, strict=True, bands="4,3,2")


@pytest.fixture
def with_flags(tmp_path):
    """A Landsat product whose thermal band is a ramp, and its flags."""
    root, shape = vendors.landsat(tmp_path / "scene"), vendors.ms_pixels(["red"]).shape
    flags = np.random.default_rng(0).choice(np.uint16([0, 1, 21824, 65535]), shape)
    write(root / f"{vendors.LANDSAT}_QA_PIXEL.TIF", flags, grid(4))
    for mtl in root.glob("*_MTL.*"):
        mtl.write_text(re.sub(r"REFLECTANCE(_\w+_BAND_10)", r"RADIANCE\1", mtl.read_text()))
    write(root / f"{vendors.LANDSAT}_B10.TIF", (20002 + 8 * np.indices(shape)[2]).astype("u2"), grid(4))
    return root, flags[0].repeat(4, 0).repeat(4, 1)


@pytest.mark.parametrize("options", [{}, {"reflectance": True}, {"reflectance": True, "dtype": "uint16"}, {"tile": 32}])
def test_thermal_and_quality_bands_are_only_resampled(fuse, with_flags, options):
    root, flags = with_flags
    red, thermal, qa = fuse(root, None, bands="red,thermal,qa", **options)
    np.testing.assert_array_equal(qa, flags)
    np.testing.assert_array_equal(thermal[5, 2:-2], 19999 + 2 * np.arange(thermal.shape[1])[2:-2])
    with rasterio.open(fuse.out) as result:
        bands = json.loads(result.tags()["UNIPS_REPORT"])["bands"]
    assert [(band["sharpened"], band["resampling"]) for band in bands] == [
        (True, None),
        (False, "bilinear"),
        (False, "nearest"),
    ]
    np.testing.assert_array_equal(red, fuse(root, None, bands="red", **options)[0])


def test_flags_come_only_by_name_and_are_never_spoilt(fuse, with_flags):
    root, flags = with_flags
    assert (len(fuse(root, None, fast=True)), len(fuse(root, None, fast=True, bands="all"))) == (7, 9)
    np.testing.assert_array_equal(fuse(root, None, bands="qa", window=(9, 6, 30, 20))[0], flags[6:26, 9:39])
    with pytest.raises(InputError, match="by name lwir11, qa_pixel"):
        fuse(root, None, bands="8")
    with pytest.raises(InputError, match="holds flags"):
        fuse(root, None, bands="red,qa", dtype="int16")


@needs_shared
@pytest.mark.parametrize("mission", ["LC08", "LE07"])
def test_real_thermal_bands_and_flags_are_gdals(fuse, mission):
    folder = SHARED / "products" / "landsat7_8_c1_tiny"
    thermal, qa = fuse(next(folder.glob(f"{mission}*MTL.txt")), None, bands="thermal,qa")[:, 2:-2, 2:-2]
    for ours, suffix, method, error in (
        (thermal, "B10" if mission == "LC08" else "B6_VCID_1", 1, 1),
        (qa, "BQA", 0, 0),
    ):
        with rasterio.open(next(folder.glob(f"{mission}*_{suffix}.TIF"))) as band, rasterio.open(fuse.out) as result:
            expected = np.zeros(result.shape)
            place = {"dst_transform": result.transform, "dst_crs": result.crs}
            rasterio.warp.reproject(rasterio.band(band, 1), expected, resampling=method, **place)
        np.testing.assert_allclose(ours, expected[2:-2, 2:-2], rtol=0, atol=error)


def test_loose_files_of_several_resolutions_make_one_stack(fuse, tmp_path):
    pan, quarter, truth = make_pair(128, 128)
    half = truth.reshape(4, 64, 2, 64, 2).mean((2, 4))
    images = (quarter[:1], 4), (truth[1:2], 1), (half[2:3], 2), (quarter[3:], 4)
    files = [write(tmp_path / f"{n}.tif", image.astype("f4"), grid(size)) for n, (image, size) in enumerate(images)]
    result = fuse(write(tmp_path / "pan.tif", pan, grid(1)), files)
    np.testing.assert_array_equal(result[1], truth[1].astype("f4"))
    for band, (image, size) in enumerate(images):
        assert (
            size == 1
            or psnr(result[band], truth[band]) > psnr(image[0].repeat(size, 0).repeat(size, 1), truth[band]) + 1
        )


def test_a_tiff_with_a_page_for_each_band(fuse, tmp_path):
    pan, ms, _ = make_pair()
    pages = [Image.fromarray(band.astype("u2")) for band in (*ms, ms[0, ::4, ::4])]  # The last is a thumbnail.
    pages[0].save(tmp_path / "pages.tif", save_all=True, append_images=pages[1:])
    pan, stack = write(tmp_path / "pan.tif", pan), write(tmp_path / "ms.tif", ms.astype("u2"))
    np.testing.assert_array_equal(fuse(pan, tmp_path / "pages.tif", strict=True), fuse(pan, stack))


@pytest.mark.parametrize("west", [3, 179.7])
def test_a_swaths_coordinates_become_control_points(fuse, tmp_path, west):
    pan, ms, _ = make_pair(96, 96, bands=1)
    for name, [image] in (("fine", pan), ("coarse", ms)):
        down, across = (np.indices(image.shape) + 0.5) / len(image)
        lon, lat = (west + 0.6 * across + 0.1 * down + 180) % 360 - 180, 50 - 0.4 * down + 0.1 * across
        with scipy.io.netcdf_file(tmp_path / f"{name}.nc", "w") as file:
            for dim in "ab":
                file.createDimension(dim, len(image))
            for key, values, unit in (("lon", lon, "degrees_east"), ("lat", lat, "degrees_north"), ("v", image, "1")):
                variable = file.createVariable(key, "f8", ("a", "b"))
                variable[:], variable.units = values, unit
            variable.coordinates = "lon lat"
    with warnings.catch_warnings(action="ignore"):
        result = fuse(*(f'NETCDF:"{tmp_path / name}.nc":v' for name in ("fine", "coarse")), window=(8, 0, 80, 96))
    is_flipped = psnr(result[0, ::-1], pan[0, :, 8:88]) > psnr(result[0], pan[0, :, 8:88])  # GDAL may turn it over.
    with rasterio.open(fuse.out) as file, GCPTransformer(file.gcps[0]) as model:
        place = model.xy(96 - 24 if is_flipped else 24, 48 - 8, offset="ul")
    assert place == pytest.approx((west + 0.3 + 0.025, 50 - 0.1 + 0.05), abs=1e-4)


def test_files_of_one_resolution_must_still_share_a_grid(fuse, tmp_path):
    pan, ms, _ = make_pair()
    files = write_pair(tmp_path, pan, ms)
    with pytest.raises(InputError, match="files of one resolution must share one"):
        fuse(files[0], [files[1], write(tmp_path / "other.tif", ms, grid(4, left=8))])
