"""STAC items, as the catalogues write them."""

import math
from pathlib import Path

import pytest

from tests.runtime.imagery.deliveries import vendors
from tests.runtime.imagery.deliveries.vendors import LANDSAT, labels, read_product, write_item
from tests.support import http_server
from unips.errors import InputError, InputWarning
from unips.imagery.deliveries.reflectance import reflectance_scaling
from unips.imagery.deliveries.vendors.sentinel2 import BANDS
from unips.imagery.selection import select
from unips.options import Options

STATED = {"raster:bands": [{"scale": 1e-4, "offset": -0.1}]}


def files_of(item):
    return [Path(image.pieces[0].location) for image, _ in read_product(item).bands()]


@pytest.mark.parametrize(
    ("suffix", "fields", "properties", "offset"),
    [
        ("tif", STATED, {"earthsearch:boa_offset_applied": True, "s2:processing_baseline": "05.11"}, 0),
        ("jp2", STATED, {"earthsearch:boa_offset_applied": True}, -0.1),
        ("tif", STATED, {"earthsearch:boa_offset_applied": False}, -0.1),
        ("tif", {}, {"sentinel:boa_offset_applied": True, "sentinel:processing_baseline": "04.00"}, 0),
        ("tif", {}, {"s2:processing_baseline": "04.00"}, -0.1),
        ("tif", {}, {"s2:processing_baseline": "03.01"}, 0),
        ("tif", {}, {"s2:product_uri": "S2A_MSIL2A_20190725T021611_N0500_R003_T52SBF.SAFE"}, -0.1),
        ("jp2", {"raster:scale": 1e-4, "raster:offset": -0.1}, {}, -0.1),
    ],
)
def test_sentinel2s_offset(tmp_path, suffix, fields, properties, offset):
    assets = {band: {"href": f"{band}.{suffix}", **fields} for band in BANDS}
    item = write_item(tmp_path / "item.json", assets, platform="Sentinel-2B", **properties)
    assert {(label.scale, label.offset, label.saturation_flag) for label in labels(item)} == {(1e-4, offset, 65535)}


def test_sentinel2s_offset_is_not_guessed(tmp_path):
    assets = {name: {"href": f"{name}.tif"} for name, *_ in BANDS.values()}
    with pytest.raises(InputError, match="neither its offset nor the processing baseline"):
        reflectance_scaling(labels(write_item(tmp_path / "item.json", assets, constellation="sentinel-2")))


def test_a_folder_of_downloaded_assets_is_read_by_its_item(tmp_path):
    for band in BANDS:
        (tmp_path / f"{band}.tif").touch()
    assets = {band: {"href": f"https://example.invalid/{band}.tif", **STATED} for band in BANDS}
    write_item(tmp_path / "item.json", assets, platform="sentinel-2a", **{"s2:mean_solar_zenith": 25})
    assert {(label.offset, label.acquisition.sun_elevation) for label in labels(tmp_path)} == {(-0.1, 65)}
    assert {file.parent for file in files_of(tmp_path)} == {tmp_path}


@pytest.mark.parametrize("told_by", ["key", "gsd"])
def test_each_sentinel2_band_is_taken_at_its_own_resolution(tmp_path, told_by):
    assets = {}
    for band in BANDS:
        for metres in (60, 10, 20):
            key, fields = (f"{band}_{metres}m", {}) if told_by == "key" else (str(len(assets)), {"gsd": metres})
            assets[key] = {"href": f"{band}-{metres}.jp2", "bands": [{"name": band}], **fields}
    found = files_of(write_item(tmp_path / "item.json", assets, platform="sentinel-2c"))
    assert {file.stem for file in found} == {f"{band}-{metres}" for band, (_, metres, *_) in BANDS.items()}


def test_a_band_inherits_from_its_asset_and_its_item(tmp_path):
    assets = {
        "a": {"href": "a.tif", "eo:common_name": "pan"},
        "b": {"href": "b.tif", "eo:common_name": "blue", "raster:scale": 3},
        "c": {"href": "c.tif", "bands": [{"name": "G"}, {"name": "R", "nodata": 9}], "nodata": 7},
        "nir": {"href": "d.tif"},
        "quality": {"href": "e.tif", "bands": [{"data_type": "uint8"}]},
    }
    shared = {"raster:scale": 2, "bands": [{"name": "G", "eo:common_name": "green"}]}
    found = [(each.name, each.scale, each.nodata) for each in labels(write_item(tmp_path / "i.json", assets, **shared))]
    assert found == [("blue", 3, None), ("green", 2, 7), ("R", 2, 9), ("nir", 2, None)]


@pytest.mark.parametrize("unit", ["W/m²/sr/µm", "W m-2 sr-1 um-1", "watt/m2/steradian/micrometer"])
def test_an_item_that_gives_radiance_and_irradiance_has_reflectance(tmp_path, unit):
    band = {"eo:bands": [{"solar_illumination": 2000}], "raster:bands": [{"scale": 0.1, "unit": unit}]}
    assets = {"pan": {"href": "pan.tif"}, "red": {"href": "red.tif", **band}}
    properties = {"datetime": "2024-01-03T00:00:00Z", "view:sun_elevation": 30}
    expected = pytest.approx((math.pi * 0.98331**2 / 10_000, 0), rel=2e-4)
    assert reflectance_scaling(labels(write_item(tmp_path / "item.json", assets, **properties))) == [expected]


@pytest.mark.parametrize("place", ["..", "https://example.invalid"])
def test_assets_that_share_a_file_name_stay_apart(tmp_path, place):
    assets = {name: {"href": f"{place}/{name}/band.tif"} for name in ("pan", "green", "red")}
    item = write_item(tmp_path / "item" / "item.json", assets)
    item.with_name("band.tif").touch()
    assert [file.parent.name for file in files_of(item)] == ["green", "red"]


def test_a_link_that_leads_to_a_file_is_preferred_to_a_namesake_beside_the_item(tmp_path):
    item = write_item(tmp_path / "item" / "item.json", {"pan": {"href": "pan.tif"}, "red": {"href": "../my%20red.tif"}})
    for folder in (tmp_path, item.parent):
        (folder / "my red.tif").touch()
    assert files_of(item) == [tmp_path / "my red.tif"]


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_a_landsat_item_is_calibrated_by_its_mtl_wherever_that_lies(tmp_path, form):
    root = vendors.landsat(tmp_path / "data")

    def item(path, bands, mtl):
        assets = {key: {"href": f"{bands}{LANDSAT}_B{band}.TIF"} for key, band in (("pan", 8), ("red", 4))}
        return write_item(path, assets | {f"MTL.{form}": {"href": f"{mtl}{LANDSAT}_MTL.{form}"}}, platform="landsat-8")

    def scale_when_fused(path):
        with select(path, None, Options()) as selection:
            return selection.bands[0].label.scale

    assert labels(item(root / "item.json", "", ""))[0].scale == 2e-5
    assert labels(item(tmp_path / "catalogue" / "item.json", "../data/", "../data/"))[0].scale == 2e-5
    with http_server(root) as server:
        mixed = item(tmp_path / "item.json", "data/", f"{server.url}/")
        assert (labels(mixed)[0].scale, server.requests) == (1, [])
        assert scale_when_fused(mixed) == 2e-5
        assert labels(f"{server.url}/item.json")[0].scale == 2e-5
        with pytest.warns(InputWarning, match="no calibration"):
            assert scale_when_fused(item(mixed, "data/", f"{server.url}/gone/")) == 1


def test_a_warning_about_a_linked_mtl_leaves_out_its_signature(tmp_path):
    (tmp_path / "MTL.txt").write_text("nothing")
    assets = {"pan": {"href": "pan.tif"}, "red": {"href": "red.tif"}, "MTL.txt": {"href": "MTL.txt?sig=SECRET"}}
    write_item(tmp_path / "item.json", assets, platform="landsat-8")
    with http_server(tmp_path) as server, pytest.warns(InputWarning, match="MTL.txt gives no calibration for red"):
        read_product(f"{server.url}/item.json")
