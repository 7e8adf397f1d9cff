"""The output's grid, values, metadata and format."""

import logging
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

from tests.support import CRS, grid, landsat, make_pair, psnr, write, write_pair
from unips.errors import InputError, InputWarning
from unips.imagery.geometry.frame import Frame
from unips.jobs.output.encoding import Encoding
from unips.jobs.output.formats import choose_format
from unips.jobs.output.profile import tiff_profile
from unips.options import FileOptions


def test_the_output_is_on_the_pans_grid_in_the_mss_type(fuse, tmp_path, pair, clean):
    bands = [
        write(tmp_path / f"b [{i}] 全色.tif", band[None].round().astype("uint16"), grid(4))
        for i, band in enumerate(pair[1])
    ]
    result = fuse(write(tmp_path / "pan #1 (é)?.tif", pair[0], grid(1)), bands)
    assert result.dtype == np.uint16
    assert psnr(result, clean) > 60
    with rasterio.open(fuse.out) as file:
        assert (file.transform, file.crs, file.nodata) == (grid(1), CRS, None)
        assert (file.profile["compress"], file.block_shapes[0]) == ("deflate", (128, 128))
        assert file.tags()["UNIPS_MODEL"].startswith("nano ")
    assert not list(tmp_path.glob("*.partial"))


@pytest.mark.parametrize(
    ("dtype", "nodata", "values", "expected"),
    [
        ("uint8", None, [-5, 0.5, 1.5, 300], [0, 0, 2, 255]),
        ("uint8", 0, [-5, 0.4, np.nan, 300], [1, 1, 0, 255]),
        ("uint16", 65535, [1e9, np.nan], [65534, 65535]),
        ("int16", 0, [-0.2, 0.2, -1e6, np.nan], [-1, 1, -32768, 0]),
        ("int32", None, [3e9, -3e9], [2**31 - 1, -(2**31)]),
        ("float32", 0, [0, np.nan, -2], [1e-30, 0, -2]),
    ],
)
def test_values_never_wrap_or_turn_into_nodata(dtype, nodata, values, expected):
    np.testing.assert_array_equal(Encoding(np.dtype(dtype), nodata)(np.float32(values)), np.array(expected, dtype))


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"), [("uint8", 1 / 14, 0), ("int16", 1, -1800), ("float64", 1e-4, -0.1)]
)
def test_any_type_and_units(fuse, tmp_path, pair, clean, dtype, gain, offset):
    ms = pair[1] * gain + offset
    result = fuse(*write_pair(tmp_path, pair[0], (ms if "float" in dtype else ms.round()).astype(dtype)))
    assert result.dtype == dtype
    assert psnr((result.astype(float) - offset) / gain, pair[2]) > psnr(clean, pair[2]) - 0.3


@pytest.mark.parametrize("format", ["GTiff", "COG"])
def test_bands_are_picked_and_keep_their_metadata(fuse, sharpener, tmp_path, pair, format):
    pan, ms = write_pair(tmp_path, *pair[:2])
    with rasterio.open(ms, "r+") as file:
        file.descriptions, file.units = ("a", "b", "<c> & é", "NIR"), ("W", "X", "Y", "Z")
        file.scales, file.offsets = (1, 2, 3, 4), (5, 6, 7, 8)
        file.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.undefined]
    assert psnr(fuse(pan, ms, bands="nir,3,1", format=format), sharpener(*pair[:2])[[3, 2, 0]]) > 90
    with rasterio.open(fuse.out) as file:
        assert (file.descriptions, file.units) == (("NIR", "<c> & é", "a"), ("Z", "Y", "W"))
        assert (file.scales, file.offsets) == ((4, 3, 1), (8, 7, 5))
        assert file.colorinterp[1:] == (ColorInterp.red, ColorInterp.blue)


def test_a_cog_keeps_its_gaps_in_its_overviews(fuse, tmp_path):
    pan, ms = landsat()[0][:, :64, :600], landsat()[1][:3, :32, :300].copy()
    ms[..., :100] = 0
    fuse(*write_pair(tmp_path, pan, ms, ratio=2), format="COG", dtype="float32", creation_options={"compress": "zstd"})
    with rasterio.open(fuse.out) as file, rasterio.open(fuse.out, overview_level=0) as overview:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.profile["compress"]) == ("COG", "zstd")
        small = overview.read(masked=True)
    assert small.mask[..., :100].all()
    assert small[..., 100:].filled(0).min() > 0.7 * ms[..., 100:].min()


@pytest.mark.parametrize(("side", "magic"), [(1000, b"II*"), (30_000, b"II+")])
def test_bigtiff_comes_by_itself(tmp_path, side, magic):
    dtype = np.dtype("uint16")
    form = choose_format(tmp_path / "big.tif", FileOptions(), 4, dtype)
    profile = tiff_profile(Frame(side, side, grid(1), CRS), 4, Encoding(dtype, None), form)
    rasterio.open(tmp_path / "big.tif", "w", SPARSE_OK="TRUE", **profile).close()
    assert (tmp_path / "big.tif").read_bytes()[:3] == magic


def test_a_stated_bit_depth_bounds_the_values_which_stay_unpacked(fuse, tmp_path, pair):
    pan, ms = pair[0], pair[1].clip(0, 2047).astype("uint16")
    assert fuse(*write_pair(tmp_path, pan, ms)).max() > 2047
    assert fuse(*write_pair(tmp_path, pan, ms, nbits=11)).max() == 2047
    with rasterio.open(fuse.out) as file:
        assert "NBITS" not in file.tags(1, ns="IMAGE_STRUCTURE")


@pytest.fixture
def picture(tmp_path, pair):
    """Three 8-bit bands with a collar."""
    pan, ms = (np.maximum(image[:3] / 14, 1).astype("uint8") for image in pair[:2])
    pan[:, :44], ms[:, :11] = 0, 0
    return write_pair(tmp_path, pan, ms, nodata=0)


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.PNG", "PNG"),
        ("a.jp2", "JP2OpenJPEG"),
        ("a.img", "HFA"),
        ("a.jpg", "JPEG"),
        ("a.v2", "GTiff"),
        ("a", "GTiff"),
    ],
)
def test_the_name_chooses_the_format(fuse, sharpener, picture, tmp_path, name, driver):
    expected = fuse(*picture, masked=True)
    with rasterio.open(sharpener.sharpen_file(*picture, tmp_path / name)) as file:
        assert (file.driver, file.crs, file.transform) == (driver, CRS, grid(1))
        result = file.read(masked=True)
    np.testing.assert_array_equal(result.mask, expected.mask)
    assert psnr(result.filled(0), expected.filled(0)) > (30 if driver == "JPEG" else 200)


def test_a_format_that_cannot_hold_the_result_says_why(refused, picture, tmp_path):
    refused(["sharpen", *picture, tmp_path / "a.png", "--dtype", "float32"], "a.png", "float32", ".tif")
    refused(["sharpen", *picture, tmp_path / "a.png", "--bands", "1,2"], "2 bands")
    refused(["sharpen", *picture, tmp_path / "a.jp2", "--format", "COG"], "COG", ".tif")
    refused(["sharpen", *picture, tmp_path / "a.nc"], "a.nc", "gdal_translate")


@pytest.mark.parametrize("format", ["GTiff", "COG"])
@pytest.mark.parametrize("compression", ["JPEG", "WEBP"])
def test_lossy_compression_keeps_the_collar_in_a_mask(fuse, picture, tmp_path, format, compression):
    expected = fuse(*picture, masked=True)
    result = fuse(*picture, masked=True, format=format, creation_options={"compress": compression})
    np.testing.assert_array_equal(result.mask, expected.mask)
    assert sorted(tmp_path.iterdir()) == sorted([*picture, fuse.out])


def test_fractions_written_as_integers_get_a_warning(fuse, tmp_path, pair):
    files = write_pair(tmp_path, pair[0], pair[1] / 4000)
    with pytest.warns(InputWarning, match="dtype uint16 rounds their detail away"):
        fuse(*files, dtype="uint16")
    with warnings.catch_warnings(action="error", category=InputWarning):
        fuse(*files)
        fuse(*write_pair(tmp_path, *pair[:2]), dtype="uint16")


@pytest.mark.parametrize("text", ["-3.4028235e+38", "-3.402823e38", "-1e4", "-9999.", "-inf"])
def test_any_negative_nodata_may_follow_its_flag(cli, tmp_path, pair, text):
    pan, ms, _ = pair
    ms[..., :4] = value = np.float32(text)
    assert cli("sharpen", *write_pair(tmp_path, pan, ms), tmp_path / "out.tif", "--nodata", text, "-q") == (0, "", "")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.read_masks() == 0).sum() == 4 * 128 * 16
        assert np.isnan(file.nodata) if np.isinf(value) else file.nodata == pytest.approx(value)


@pytest.mark.parametrize("silenced", ["level", "disabled", "everything"])
def test_a_misspelt_creation_option_is_refused_however_the_host_logs(fuse, files, silenced, caplog, monkeypatch):
    logger = logging.getLogger("rasterio._env")
    monkeypatch.setattr(logger, "disabled", silenced == "disabled")
    caplog.set_level(logging.CRITICAL if silenced == "level" else logging.WARNING, "rasterio")
    logging.disable(logging.CRITICAL if silenced == "everything" else logging.NOTSET)
    try:
        with pytest.raises(InputError, match="does not support creation option COMPRES"):
            fuse(*files, creation_options={"COMPRES": "LZW"})
    finally:
        logging.disable(logging.NOTSET)
    assert not caplog.records
    assert not {"handle", "isEnabledFor"} & vars(logger).keys()


@pytest.mark.parametrize("blocks", [{"blockxsize": 256, "blockysize": 256}, {"tiled": "no"}], ids=["large", "strips"])
def test_blocks_that_tiles_do_not_fill_are_written_once(fuse, tmp_path, monkeypatch, blocks):
    files = write_pair(tmp_path, *make_pair(256, 512)[:2])
    with rasterio.open(files[1], "r+") as file:
        file.update_tags(1, ns="IMAGERY", CENTRAL_WAVELENGTH_UM="0.48")
    whole = fuse(*files, creation_options=blocks)
    for module in ("tile_file", "settling"):  # A small scene then stands for one that is flushed many times.
        monkeypatch.setattr(f"unips.jobs.output.{module}.FLUSH_BYTES", 1000)
    assert psnr(fuse(*files, creation_options=blocks, tile=96), whole) > 55
    plain = choose_format(fuse.out, FileOptions(creation_options=blocks), 4, whole.dtype).tiles
    rasterio.shutil.copy(fuse.out, tmp_path / "copy.tif", **plain)
    assert fuse.out.stat().st_size < 1.02 * (tmp_path / "copy.tif").stat().st_size
    with rasterio.open(fuse.out) as file:
        assert file.block_shapes[0] == ((128, 512) if "tiled" in blocks else (256, 256))
        assert file.tags(1, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.48"}
