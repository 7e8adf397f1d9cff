"""Pictures and reflectance."""

import json
import re

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from tests.runtime.imagery.deliveries import vendors
from tests.runtime.imagery.test_cutline import box, polygon
from tests.support import grid, landsat, read, write_pair
from unips import UnipsError
from unips.imagery.labels import REFLECTANCE, Label, find_true_colour
from unips.jobs.output.stretch import fit_stretch
from unips.jobs.output.writer import SceneWriter


@pytest.fixture
def real(tmp_path):
    """Landsat's red, green and blue, with no names, and a corner missing."""
    pan, ms = landsat()[0][:, 1:161, 1:161], landsat()[1][[3, 2, 1], :80, :80].copy()
    ms[:, :10, :10] = 0
    return write_pair(tmp_path, pan, ms, ratio=2, nodata=0)


@pytest.fixture
def product(tmp_path):
    return vendors.landsat(tmp_path / "product")


def test_a_picture_is_the_stretch_of_the_result_that_its_report_states(fuse, product, tmp_path):
    picture = fuse(product, None, rgb=True, tile=32, report=tmp_path / "a.json")
    stretch = json.loads((tmp_path / "a.json").read_text())["stretch"]
    black, white = (np.array(stretch[key])[:, None, None] for key in ("black", "white"))
    values = fuse(product, None, bands="red,green,blue", tile=32, dtype="float32")
    expected = 255 * ((values - black) / (white - black)).clip(0, 1) ** (1 / stretch["gamma"])
    assert picture.dtype == np.uint8
    np.testing.assert_allclose(picture, expected.clip(1), atol=0.51)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.png", {}),
        ("a.jpg", {}),
        ("a.tif", {}),
        ("a.tif", {"format": "COG", "creation_options": {"COMPRESS": "JPEG"}}),
    ],
)
def test_a_picture_is_well_exposed_and_placed_and_masks_its_gaps(sharpener, real, tmp_path, name, options):
    out = sharpener.sharpen_file(*real, tmp_path / name, rgb=True, fast=True, **options)
    with rasterio.open(out) as file:
        assert [role.name for role in file.colorinterp] == ["red", "green", "blue"]
        assert (file.transform, file.scales) == (grid(1), (1, 1, 1))
        picture = file.read(masked=True)
    assert picture.mask[:, :20, :20].all()
    assert picture.mask.sum() == 3 * 20 * 20
    assert 80 < np.ma.median(picture) < 130
    assert ((picture <= 1) | (picture == 255)).mean() < 0.02
    with Image.open(out) as image:
        assert image.mode == "RGB"
        assert name != "a.png" or (np.array(image.convert("RGBA"))[..., 3] == 0).sum() == 20 * 20


def test_true_colour_goes_by_name_then_wavelength_then_role():
    assert find_true_colour([Label(name) for name in ("Blue", "Green", "Red", "NIR")]) == [2, 1, 0]
    assert find_true_colour([Label(wavelength=centre) for centre in (0.44, 0.48, 0.56, 0.61, 0.66)]) == [4, 2, 1]
    assert find_true_colour([Label(role=role) for role in ("red", "green", "blue", None)]) == [0, 1, 2]
    assert find_true_colour([Label("red"), Label("green"), Label("nir")]) is None


@given(st.integers(0, 100), st.floats(1e-3, 1e3), st.floats(-10, 10))
def test_a_picture_does_not_depend_on_the_units(seed, gain, offset):
    samples = np.random.default_rng(seed).lognormal(size=(3, 1, 500)).astype("float32")
    other = gain * (samples + offset)
    np.testing.assert_allclose(*(fit_stretch(each, [Label()] * 3)(each) for each in (samples, other)), atol=1)


def test_calibrated_colours_share_a_gain_and_constant_bands_do_no_harm():
    samples = np.linspace(0, [100, 400, 50], 200).T[:, None]
    labels = [Label(name, scale=scale, unit=REFLECTANCE) for name, scale in (("red", 1), ("green", 1), ("blue", 2))]
    stretch = fit_stretch(samples, labels)
    spread = np.subtract(stretch.white, stretch.black)
    np.testing.assert_allclose(spread / spread[1], [1, 1, 0.5], rtol=1e-5)
    constant = np.full((3, 1, 9), 7, "float32")
    assert np.isfinite(fit_stretch(constant, labels)(constant)).all()


def test_what_cannot_be_a_picture_or_reflectance_is_refused(refused, files, product, tmp_path):
    out = tmp_path / "out.tif", "--fast", "-q"
    refused(["sharpen", *files, *out, "--rgb"], "which of the MS's 4 bands", "3,2,1")
    refused(["sharpen", *files, *out, "--rgb", "--bands", "1,2"], "three bands")
    refused(["sharpen", product, *out, "--rgb", "--dtype", "uint16"], "rgb writes uint8")
    refused(["sharpen", product, *out, "--rgb", "--format", "JPEG"], ".jpg")
    refused(["sharpen", *files, *out, "--reflectance"], "no calibration")
    refused(["sharpen", product, *out, "--reflectance", "--dtype", "uint8"], "too coarse")
    refused(["sharpen", product, *out, "--dtype", "uint8", "--strict"], "clips", "--rgb")
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize(("dtype", "scale"), [(None, 1), ("int16", 1e-4)])
def test_reflectance_is_the_calibrated_result_over_the_sine_of_the_sun(fuse, product, dtype, scale):
    expected = (2e-5 * fuse(product, None, fast=True, dtype="float32") - 0.1) / 0.5
    result = fuse(product, None, fast=True, reflectance=True, dtype=dtype)
    with rasterio.open(fuse.out) as file:
        assert (file.dtypes[0], file.scales[0], file.offsets[0]) == (dtype or "float32", scale, 0)
        assert (file.units[0], str(file.nodata)) == ("reflectance", "-32768.0" if dtype else "nan")
    np.testing.assert_allclose(result * scale, expected, atol=5.1e-5 if dtype else 1e-6)


def test_a_saturation_flag_has_no_reflectance_and_is_white_in_a_picture(fuse, tmp_path):
    fine = vendors.pan_pixels()[0].copy()
    bands = dict.fromkeys(("B05", "B06", "B07", "B8A", "B11", "B12"), (fine[::2, ::2].copy(), 20))
    fine[40:50, 40:50] = 65535
    product = vendors.sentinel2(tmp_path / "a", bands | dict.fromkeys(("B02", "B03", "B04", "B08"), (fine, 10)), "1C")
    result = fuse(product, None, fast=True, reflectance=True, bands="red,swir16")
    assert np.isnan(result).sum((1, 2)).tolist() == [100, 0]
    picture = fuse(product, None, fast=True, reflectance=True, rgb=True)
    assert (picture[:, 40:50, 40:50] == 255).all()
    assert np.median(picture) > 80


def test_a_picture_of_a_cutline_resumes_only_with_the_same_options(sharpener, product, tmp_path, monkeypatch):
    options = {"rgb": True, "reflectance": True, "cutline": polygon(box(5, 5, 120, 90), box(30, 30, 80, 80))}
    options |= {"fast": True, "tile": 32, "resume": True}
    expected, original = read(sharpener.sharpen_file(product, None, tmp_path / "a.png", **options)), SceneWriter.write

    def stop_at_the_fifth(writer, data):
        if len(writer.checksums) == 5:
            raise KeyboardInterrupt
        original(writer, data)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(SceneWriter, "write", stop_at_the_fifth)
        sharpener.sharpen_file(product, None, tmp_path / "b.png", **options)
    for name, value in (("cutline", polygon(box(5, 5, 120, 90))), ("reflectance", False)):
        with pytest.raises(UnipsError, match=f"cannot resume.*{name}"):
            sharpener.sharpen_file(product, None, tmp_path / "b.png", **options | {name: value})
    np.testing.assert_array_equal(read(sharpener.sharpen_file(product, None, tmp_path / "b.png", **options)), expected)


def test_a_given_stretch_is_used_and_the_printed_one_gives_the_same_picture(cli, fuse, files, tmp_path):
    values = fuse(*files, bands="3,2,1")
    picture = fuse(*files, bands="3,2,1", rgb=True, stretch=(600, 2000))
    assert np.abs(picture - (255 * (values - 600) / 1400).clip(1, 255)).max() <= 0.51
    arguments = ["sharpen", *files, "--rgb", "--bands", "3,2,1"]
    printed = re.search(r"--stretch=\S+", cli(*arguments[:3], tmp_path / "own.tif", *arguments[3:])[2])[0]
    for flags in ([printed], printed.replace("=", ",").split(",")):
        assert cli(*arguments[:3], tmp_path / "given.tif", *arguments[3:], *flags, "--overwrite")[0] == 0
        np.testing.assert_array_equal(read(tmp_path / "given.tif"), read(tmp_path / "own.tif"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--stretch 0 100", "give rgb too"),
        ("--rgb --stretch 100", "6 or 7 numbers, not 1"),
        ("--rgb --stretch 100 100", "each white above its black"),
        ("--rgb --stretch 0 nan", "stretch must be a number"),
        ("--rgb --stretch 0 100 0", "gamma"),
    ],
)
def test_a_bad_stretch_names_its_cause(refused, files, tmp_path, flags, cause):
    refused(["sharpen", *files, tmp_path / "out.tif", "--bands", "3,2,1", *flags.split()], cause)


@pytest.mark.parametrize(
    ("options", "white"), [({}, 1), ({"reflectance": True}, 1), ({"reflectance": True, "dtype": "uint16"}, 10_000)]
)
def test_show_reports_the_stretch_of_the_whole_scenes_picture(fuse, product, tmp_path, options, white):
    def report(**more):
        fuse(product, None, fast=True, report=tmp_path / "a.json", **more)
        return json.loads((tmp_path / "a.json").read_text())

    shown = report(show=["auto", "4,3,2", "5,4,3"], window=(8, 8, 32, 32), **options)["shown"]
    assert [(entry["bands"], entry["true_colour"]) for entry in shown] == [([4, 3, 2], True), ([5, 4, 3], False)]
    for entry in shown:
        picture = report(rgb=True, show="auto", bands=entry["bands"], reflectance=bool(options))
        assert entry["gamma"] == picture["stretch"]["gamma"]
        for limit in ("black", "white"):
            assert np.divide(entry[limit], white) == pytest.approx(picture["stretch"][limit], rel=1e-5)
        assert [picture["shown"][0][key] for key in ("black", "white", "gamma")] == [[0] * 3, [255] * 3, 1]


def test_show_refuses_what_is_no_choice_and_warns_of_a_band_that_the_result_lacks(cli, refused, files, tmp_path):
    refused(["sharpen", *files, tmp_path / "a.tif", "--show=red"], "show must be auto", "'red'")
    flags = "--fast", "--bands=2", "--show=3,2,1", f"--report={tmp_path / 'a.json'}"
    assert "band 3 cannot be shown" in cli("sharpen", *files, tmp_path / "a.tif", *flags)[2]
    assert json.loads((tmp_path / "a.json").read_text())["shown"][0]["bands"] == [1, 1, 1]
