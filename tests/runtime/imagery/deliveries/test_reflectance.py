"""Each delivery's date, sun and reflectance. In every made-up product but two, the sun's elevation is 30°."""

import math
from datetime import date

import pytest
import rasterio

from tests.runtime.imagery.deliveries import vendors
from tests.runtime.imagery.deliveries.vendors import edit, labels
from tests.support import SHARED, needs_shared
from unips.errors import InputError, InputWarning
from unips.imagery.deliveries.reflectance import earth_sun_distance, reflectance_scaling
from unips.imagery.labels import RADIANCE, REFLECTANCE, Label


@pytest.mark.parametrize(
    ("family", "time", "elevation", "azimuth"),
    [
        (vendors.landsat, "2015-08-04T16:19:21Z", 30, 120.5),
        (vendors.small_sentinel2, "2024-07-25T02:27:33Z", 30, 131),
        (vendors.maxar, "2014-06-20T18:15:17Z", 30, 160.5),
        (vendors.dimap, "2021-08-27T15:49:31Z", 30, 115),
        (vendors.kompsat, "2021-01-13T13:29:20Z", 28, 196),
        (vendors.gaofen, "2020-05-10T17:03:20Z", 76.5, 86.7),
    ],
)
def test_the_date_and_the_sun_reach_the_tags(fuse, tmp_path, family, time, elevation, azimuth):
    fuse(family(tmp_path / "product"), None, bands="red", format="COG" if family is vendors.maxar else "GTiff")
    with rasterio.open(fuse.out) as file:
        tags = file.tags()
    assert tags["ACQUISITION_TIME"] == time
    assert (float(tags["SUN_ELEVATION"]), float(tags["SUN_AZIMUTH"])) == (elevation, azimuth)


def test_a_gaofen_zenith_that_does_not_fit_its_time_and_place_is_dropped(tmp_path):
    root = vendors.gaofen(tmp_path / "product")
    edit(next(root.glob("*MSS1.xml")), "13.5", "76.5")
    assert labels(root)[0].acquisition.sun_elevation is None


def test_landsat_is_divided_by_the_sine_of_the_elevation(tmp_path):
    assert reflectance_scaling(labels(vendors.landsat(tmp_path / "a"))) == [pytest.approx((4e-5, -0.2))] * 7


def test_sentinel2_is_already_corrected_for_the_sun_and_level_2_says_what_it_is(tmp_path, recwarn):
    blue = pytest.approx((1e-4, -0.1001))
    assert reflectance_scaling(labels(vendors.small_sentinel2(tmp_path / "a", "1C")))[0] == blue
    assert not [warning for warning in recwarn if warning.category is InputWarning]
    with pytest.warns(InputWarning, match="not top-of-atmosphere"):
        assert reflectance_scaling(labels(vendors.small_sentinel2(tmp_path / "b", "2A")))[0] == blue


def test_maxar_and_airbus_go_through_radiance(tmp_path):
    factor = math.pi * 1.0162**2 / (1773.81 * 0.5)
    coastal = reflectance_scaling(labels(vendors.maxar(tmp_path / "a")))[0]
    assert coastal == pytest.approx((1.203 * 0.2 * factor, -11.839 * factor), rel=3e-4)
    factor = math.pi * 1.0103**2 / (1400 * 0.5)
    assert reflectance_scaling(labels(vendors.dimap(tmp_path / "b")))[0] == pytest.approx(
        (factor / 4, factor), rel=3e-4
    )


def test_an_airbus_reflectance_product_is_not_taken_for_radiance(tmp_path):
    root = vendors.dimap(tmp_path / "order")
    (dim,) = root.glob("*MS*/DIM*")
    edit(dim, "<NOTE>", "<RADIOMETRIC_PROCESSING>REFLECTANCE</RADIOMETRIC_PROCESSING><NOTE>")
    with pytest.warns(InputWarning, match="already corrected for the atmosphere"):
        assert reflectance_scaling(labels(root)) == [(1e-4, 0)] * 4


@pytest.mark.parametrize(
    ("family", "file", "old", "new", "cause"),
    [
        (vendors.maxar, "*MUL/*.IMD", "meanSunEl", "other", "not give the sun's elevation"),
        (vendors.maxar, "*MUL/*.IMD", "firstLineTime", "other", "not the date"),
        (vendors.maxar, "*MUL/*.IMD", "WV02", "LG09", "not its solar irradiance"),
        (vendors.maxar, "*MUL/*.IMD", "bitsPerPixel = 16", "bitsPerPixel = 8", "8 bits"),
        (vendors.maxar, "*MUL/*.IMD", "numRows = 7", 'radiometricEnhancement = "DRA/Color"', "DRA off"),
        (vendors.landsat, "*MTL.txt", "= 30.0", "= -12", "below the horizon"),
        (vendors.kompsat, "*Aux.xml", "<", "<", "not its solar irradiance"),
        (vendors.gaofen, "*MSS1.xml", "<", "<", "CRESDA"),
    ],
)
def test_what_is_missing_is_named(tmp_path, family, file, old, new, cause):
    root = family(tmp_path / "product")
    edit(next(root.glob(file)), old, new)
    with pytest.raises(InputError, match=f"reflectance for band (coastal|blue): .*{cause}"):
        reflectance_scaling(labels(root))


def test_a_plain_file_is_not_guessed_at():
    for label, cause in ((Label(), "no calibration"), (Label(unit=REFLECTANCE), "corrected"), (Label(unit="K"), "K")):
        with pytest.raises(InputError, match=f"band 1: .*{cause}"):
            reflectance_scaling([label])


@pytest.mark.parametrize(
    ("family", "file", "old", "new"),
    [
        (vendors.maxar, "*MUL/*.IMD", "absCalFactor = 1e-02", "absCalFactor = -999"),
        (vendors.maxar, "*MUL/*.IMD", "satId", "other"),
        (vendors.dimap, "*MS*/DIM*", "GAIN>", "OTHER>"),
        (vendors.kompsat, "*Aux.xml", "Gain>", "Other>"),
        (vendors.small_sentinel2, "MTD*", "10000", ""),
    ],
)
def test_a_calibration_is_never_dropped_in_silence(tmp_path, family, file, old, new):
    root = family(tmp_path / "product")
    edit(path := next(root.glob(file)), old, new)
    with pytest.warns(InputWarning, match=f"{path.name} gives no calibration"):
        assert labels(root)[0].unit is None


def test_the_sun_is_nearest_in_january():
    assert earth_sun_distance(date(2024, 1, 3)) == pytest.approx(0.98331, abs=1e-4)
    assert earth_sun_distance(date(2024, 7, 5)) == pytest.approx(1.01673, abs=1e-4)


@needs_shared
def test_the_way_through_radiance_agrees_with_the_usgs_own_reflectance(tmp_path):
    (source,) = (SHARED / "deliveries").glob("LE07*")
    for file in source.glob("*_T1_B?.TIF"):
        (tmp_path / file.name).touch()
    (mtl,) = source.glob("*MTL.txt")
    lines = [line for line in mtl.read_text().splitlines() if "REFLECTANCE" not in line and "DISTANCE" not in line]
    (tmp_path / mtl.name).write_text("\n".join(lines))
    assert {label.unit for label in labels(tmp_path)} == {RADIANCE}
    expected = [pytest.approx(scaling, rel=5e-4) for scaling in reflectance_scaling(labels(source))]
    assert reflectance_scaling(labels(tmp_path)) == expected
