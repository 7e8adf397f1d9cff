"""Landsat products."""

import shutil
import tarfile

import numpy as np
import pytest
import rasterio

from tests.runtime.imagery.deliveries import vendors
from tests.support import SHARED, grid, landsat, needs_shared, write
from unips.errors import InputWarning

SCENE = vendors.LANDSAT


@pytest.fixture
def product(tmp_path):
    folder, (pan, ms) = tmp_path / "Ландсат [8] scene", landsat()
    folder.mkdir()
    for band in (*range(1, 8), 9, 10):
        write(folder / f"{SCENE}_B{band}.TIF", ms[(band - 1) % 7, None, :40, :40], grid(30, 7.5, 7.5))
    write(folder / f"{SCENE}_B8.TIF", pan[:, :81, :81], grid(15))
    return folder


@pytest.mark.parametrize("form", ["folder", "tar", "tar.gz", "utf-8-sig", "utf-16"])
def test_a_landsat_product_in_any_form(fuse, product, form):
    expected = fuse(product / f"{SCENE}_B8.TIF", [product / f"{SCENE}_B{band}.TIF" for band in range(1, 8)])
    path = product
    if form.startswith("tar"):
        path = product.with_suffix(f".{form}")
        with tarfile.open(path, "w:gz" if "gz" in form else "w") as archive:
            archive.add(product, ".")
    elif form != "folder":
        lines = [f'FILE_NAME_BAND_{band} = "{SCENE}_B{band}.TIF"' for band in range(1, 11)]
        path = product / f"{SCENE}_MTL.txt"
        path.write_text("\n".join(['SPACECRAFT_ID = "LANDSAT_8"', *lines]), form, newline="\r\n")
    before = sorted(product.parent.rglob("*"))
    np.testing.assert_array_equal(fuse(path, None), expected)
    assert sorted(product.parent.rglob("*")) == before
    with rasterio.open(fuse.out) as file:
        assert (file.descriptions[3], file.nodata) == ("red", 0)


def test_a_product_with_no_pan_is_refused(refused, product, tmp_path):
    (product / f"{SCENE}_B8.TIF").unlink()
    refused(["sharpen", product, tmp_path / "out.tif"], "no panchromatic band")


@needs_shared
def test_real_products(fuse, refused, tmp_path):
    products, out = SHARED / "products", tmp_path / "never.tif"
    tiny = products / "landsat7_8_c1_tiny"
    for mission, bands in (("LC08", 7), ("LE07", 6)):
        assert fuse(next(tiny.glob(f"{mission}*MTL.txt")), None).shape == (bands, 82, 82)
    refused(["sharpen", tiny, out], "2 scenes", "MTL")
    for shrunk in (products / "landsat8_c2", next((products / "landsat9_c2_tar").iterdir())):
        refused(["sharpen", shrunk, out], "_B1.TIF", "_B8.TIF", "ratio")
    pleiades = products / "pleiades_sensor_geometry" / "image" / "phr_ventoux"
    refused(["sharpen", pleiades / "left_image.tif", pleiades / "lowres_color_image.tif", out], "do not overlap")


def test_gap_masks_are_no_second_scene_and_the_mtl_calibrates(fuse, product):
    for path in list(product.iterdir()):
        shutil.copy(path, str(path).replace("_T1_B", "_T1_GM_B"))
    lines = [
        "RADIANCE_MULT_BAND_5 = 0.5",
        "RADIANCE_ADD_BAND_5 = -6",
        "RADIANCE_MULT_BAND_4 = 9",
        "RADIANCE_ADD_BAND_4 = 9",
    ]
    lines += ["REFLECTANCE_MULT_BAND_4 = 2.0E-05", "REFLECTANCE_ADD_BAND_4 = -0.1"]
    (product / f"{SCENE}_MTL.txt").write_text("\n".join(lines))
    fuse(product, None, bands="b4,nir08,SWIR16")
    with rasterio.open(fuse.out) as file:
        assert (file.descriptions, file.units) == (("red", "nir", "swir1"), ("reflectance", "W/(m2 sr um)", None))
        assert (file.scales, file.offsets) == ((2e-5, 0.5, 1), (-0.1, -6, 0))


def test_level_2_is_told_what_to_download(refused, tmp_path):
    for band in ("SR_B2", "SR_B3", "ST_B10"):
        (tmp_path / f"{SCENE.replace('L1TP', 'L2SP')}_{band}.TIF").touch()
    refused(["sharpen", tmp_path, tmp_path / "out.tif"], "Level-2", "Level-1 product")


def test_a_damaged_mtl_gives_way_to_another_and_the_last_is_warned_about(tmp_path):
    root = vendors.landsat(tmp_path / "product")
    expected = vendors.labels(root)
    for form in ("txt", "json"):
        (root / f"{SCENE}_MTL.{form}").write_text("")
        assert vendors.labels(root) == expected
    (root / f"{SCENE}_MTL.xml").write_text("")
    with pytest.warns(InputWarning, match="MTL.txt gives no calibration for B1, B2"):
        assert {label.unit for label in vendors.labels(root)} == {None}


def test_info_offers_the_thermal_band_by_name(cli, tmp_path):
    _, printed, warned = cli("info", vendors.landsat(tmp_path / "product"))
    assert ("also      lwir11 (B10)" in printed, warned) == (True, "")
