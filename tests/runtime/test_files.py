"""Geometry, missing data, values and outputs. An awkward file should score about as its clean twin does."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.rpc import RPC

from tests.support import CRS, SHARED, grid, landsat, make_pair, needs_shared, psnr, read, run_unips, write, write_pair
from unips.errors import InputWarning
from unips.imagery.resample import Axis, Grids
from unips.jobs.profile import Encoding, FileOptions, tiff_profile

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
INNER = np.s_[:, 12:-12, 12:-12]


@pytest.fixture
def pair():
    return make_pair(128, 160)


@pytest.fixture
def clean(sharpener, pair):
    return sharpener(*pair[:2])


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


@pytest.mark.parametrize(("ratio", "origin"), [(2, -0.5), (2, 0.5), (4, 1.7), (2.5, 0), (4.015, -1.5)])
def test_the_ms_is_placed_by_its_geotransform(fuse, tmp_path, ratio, origin):
    scores = []
    for actual, stated in ((0, 0), (origin, origin), (origin, origin + 0.5)):
        pan, ms, truth = make_pair(127, 151, ratio=ratio, origin=actual)
        files = write(tmp_path / "p.tif", pan, grid(1)), write(tmp_path / "m.tif", ms, grid(ratio, stated, stated))
        scores.append(psnr(fuse(*files, align="none")[INNER], truth[INNER]))
    twin, placed, misplaced = scores
    assert placed > max(twin - 0.4, misplaced + 0.5)


def test_outside_a_partial_overlap_is_missing(fuse, tmp_path, pair, clean):
    files = (
        write(tmp_path / "p.tif", pair[0][:, :100], grid(1)),
        write(tmp_path / "m.tif", pair[1][..., 16:], grid(4, 64)),
    )
    result = fuse(*files, masked=True, tile=32)
    assert result.mask[..., :64].all()
    assert not result.mask[..., 64:].any()
    assert psnr(result[:, :90, 74:], clean[:, :90, 74:]) > 42


@pytest.mark.parametrize("turn", ["south-up", "quarter turn"])
def test_a_flipped_ms_gives_the_same_result(fuse, tmp_path, pair, clean, turn):
    ms, change = {
        "south-up": (pair[1][:, ::-1], Affine(1, 0, 0, 0, -1, 32)),
        "quarter turn": (np.rot90(pair[1], 1, (1, 2)), Affine(0, -1, 40, 1, 0, 0)),
    }[turn]
    assert (
        psnr(fuse(write(tmp_path / "p.tif", pair[0], grid(1)), write(tmp_path / "m.tif", ms, grid(4) * change)), clean)
        > 90
    )


def test_a_pair_that_is_rotated_together_is_not_resampled(fuse, tmp_path, pair, clean):
    turned = grid(1) * Affine.rotation(31)
    files = write(tmp_path / "p.tif", pair[0], turned), write(tmp_path / "m.tif", pair[1], turned * Affine.scale(4))
    assert psnr(fuse(*files), clean) > 90


@pytest.mark.parametrize("kind", ["rotated", "another CRS"])
def test_an_ms_on_another_grid_is_warped(fuse, sharpener, tmp_path, kind):
    truth = landsat()[1][1:5, 475:603, 440:600].astype("float32")
    pan = truth[:3].mean(0, keepdims=True)
    clean = sharpener(pan, Grids(Axis(128, 32, 4), Axis(160, 40, 4)).reduce(truth))
    crs, transform = CRS, grid(4, 20, -50) * Affine.rotation(20)
    if kind == "another CRS":
        (left,), (top,) = warp.transform(CRS, "EPSG:32632", *np.array([grid(1) * (-20, -30)]).T)
        crs, transform = "EPSG:32632", Affine(4, 0, left, 0, -4, top)
    fine = np.full((4, 240, 240), np.nan, "float32")
    places = {"src_transform": grid(1), "src_crs": CRS, "dst_transform": transform * Affine.scale(0.25), "dst_crs": crs}
    warp.reproject(truth, fine, resampling=warp.Resampling.lanczos, dst_nodata=np.nan, **places)
    reduce = Grids(Axis(240, 60, 4), Axis(240, 60, 4)).reduce
    ms = np.where(reduce(np.isnan(fine).astype("float32")) < 1e-3, reduce(np.nan_to_num(fine)), np.nan)
    files = write(tmp_path / "p.tif", pan, grid(1)), write(tmp_path / "m.tif", ms, transform, crs=crs)
    result, middle = fuse(*files, align="none"), np.s_[:, 30:-30, 30:-30]
    assert psnr(result[middle], truth[middle]) > psnr(clean[middle], truth[middle]) - 1
    assert psnr(fuse(*files, align="none", tile=64)[middle], result[middle]) > 55


def test_a_pair_with_no_georeferencing_goes_by_its_shapes(fuse, tmp_path, pair, clean):
    pan, ms = write(tmp_path / "p.tif", pair[0]), write(tmp_path / "m.tif", pair[1])
    assert psnr(fuse(pan, ms), clean) > 90
    with pytest.warns(InputWarning, match="m.tif has no georeferencing"):
        assert psnr(fuse(write(pan, pair[0], grid(1)), ms), clean) > 90


def sensor_model(kind, pixel, left=0):
    """RPCs or GCPs for an image whose pixels are `pixel` units wide, and which starts `left` units in."""
    if kind == "gcps":
        places = [(0, 0), (0, 160), (128, 0), (128, 160)]
        points = [
            GroundControlPoint(y / pixel, (x - left) / pixel, 5 + x * 1e-5 + y * 2e-6, 45 - y * 1e-5) for y, x in places
        ]
        return {"gcps": points, "crs": "EPSG:4326"}
    one, east, north = (np.eye(20)[index].tolist() for index in range(3))
    scales = {"lat_off": 45, "lat_scale": 0.01, "long_off": 5, "long_scale": 0.01, "height_off": 0, "height_scale": 100}
    scales.update(
        line_off=64 / pixel - 0.5, line_scale=1000 / pixel, samp_off=(80 - left) / pixel - 0.5, samp_scale=1000 / pixel
    )
    return {"rpcs": RPC(line_num_coeff=north, line_den_coeff=one, samp_num_coeff=east, samp_den_coeff=one, **scales)}


@pytest.mark.parametrize("kind", ["rpcs", "gcps"])
def test_sensor_models_place_the_ms_and_carry_over(fuse, tmp_path, pair, clean, kind):
    pan = write(tmp_path / "p.tif", pair[0], **sensor_model(kind, 1))
    result = fuse(pan, write(tmp_path / "m.tif", pair[1][..., 8:], **sensor_model(kind, 4, left=32)), align="none")
    assert psnr(result[..., 48:], clean[..., 48:]) > 42
    with rasterio.open(pan) as source, rasterio.open(fuse.out) as file:
        assert file.rpcs == source.rpcs
        assert [p.asdict() for p in file.gcps[0]] == [p.asdict() for p in source.gcps[0]]
        assert file.gcps[1] == source.gcps[1]


@pytest.mark.parametrize("marking", ["tag", "flag", "mask", "alpha", "nan", "huge", "zeros", "float zeros"])
def test_gaps_stay_missing_and_leave_no_fringe(fuse, tmp_path, pair, clean, marking):
    pan, ms, truth = pair
    y, x = np.indices(ms.shape[1:])
    gaps = (x + y < 14) | ((y + x // 12) % 13 == 12)  # a collar, and Landsat 7's stripes
    fine = gaps.repeat(4, 0).repeat(4, 1)
    fill = {"tag": 65535, "flag": 9999, "nan": np.nan, "huge": -3.4e38, "mask": 50000, "alpha": 50000}.get(marking, 0)
    dtype = "float32" if marking in ("nan", "huge", "float zeros") else "uint16"
    files = []
    for name, image, hidden, pixel in (("p.tif", pan, fine, 1), ("m.tif", ms, gaps, 4)):
        image, profile = (
            np.where(hidden, fill, image.round()).astype(dtype),
            {"nodata": fill} if marking == "tag" else {},
        )
        if marking == "alpha":
            image = np.concatenate([image, np.where(hidden, 0, 65535).astype(dtype)[None]])
        files.append(write(tmp_path / name, image, grid(pixel), ~hidden if marking == "mask" else None, **profile))
        if marking == "alpha":
            with rasterio.open(files[-1], "r+") as file:
                file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
    result = fuse(*files, masked=True, nodata=fill if marking == "flag" else None, tile=64)
    np.testing.assert_array_equal(result.mask, np.broadcast_to(fine, truth.shape))
    if "zeros" in marking:
        assert not result.data[:, fine].any()
    # The MS beside a gap saw some of the hidden ground, so the rim loses a little. A fringe would cost far more.
    rim = ~fine & (np.roll(fine, 2, 0) | np.roll(fine, -2, 0))
    assert psnr(result[:, ~fine], truth[:, ~fine]) > psnr(clean[:, ~fine], truth[:, ~fine]) - 1
    assert psnr(result[:, rim], truth[:, rim]) > psnr(clean[:, rim], truth[:, rim]) - 3.5


def test_zero_fill_is_kept_when_the_ms_is_warped(fuse, tmp_path, pair):
    pan, ms = pair[0], pair[1].copy()
    ms[:, :10] = 0
    files = write(tmp_path / "pan.tif", pan, grid(1)), write(tmp_path / "ms.tif", ms, grid(4) * Affine.rotation(3))
    result = fuse(*files)
    assert np.isfinite(result).all()
    assert not result[:, :30].any()


def test_dark_ground_is_not_taken_for_fill(fuse, tmp_path, pair):
    pan, ms = ((image - np.percentile(image, 25)).clip(0).round().astype("uint16") for image in pair[:2])
    assert not fuse(*write_pair(tmp_path, pan, ms), masked=True).mask.any()


def test_empty_tiles_cost_no_inference(fuse, sharpener, tmp_path, pair, monkeypatch):
    pan, ms, _ = pair
    ms[..., 8:] = np.nan
    calls, walk = [], sharpener._network.walk
    monkeypatch.setattr(sharpener._network, "walk", lambda *arguments: calls.append(1) or walk(*arguments))
    fuse(*write_pair(tmp_path, pan, ms), tile=32)
    assert len(calls) == 4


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


def test_near_infrared_tagged_as_alpha_is_data(fuse, tmp_path, pair, clean):
    files = write_pair(tmp_path, pair[0], (pair[1] / 14).round().astype("uint8"), photometric="RGB", alpha="YES")
    assert psnr(fuse(*files) * 14.0, clean) > 42
    with rasterio.open(fuse.out) as file:
        assert [role.name for role in file.colorinterp] == ["red", "green", "blue", "undefined"]


@pytest.mark.parametrize("format", ["GTiff", "COG"])
def test_bands_are_picked_and_keep_their_metadata(fuse, sharpener, tmp_path, pair, format):
    pan, ms = write_pair(tmp_path, *pair[:2])
    with rasterio.open(ms, "r+") as file:
        file.descriptions, file.units = ("a", "b", "<c> & é", "NIR"), ("W", "X", "Y", "Z")
        file.scales, file.offsets = (1, 2, 3, 4), (5, 6, 7, 8)
        file.colorinterp = [ColorInterp.blue, ColorInterp.green, ColorInterp.red, ColorInterp.undefined]
    assert psnr(fuse(pan, ms, bands="nir,3,1", format=format), sharpener(pair[0], pair[1][[3, 2, 0]])) > 90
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
    from types import SimpleNamespace as Bag

    pair = Bag(files=[Bag(dataset=Bag(crs=CRS, transform=grid(1)))], scene=Bag(shape=(4, side, side)))
    profile = tiff_profile(pair, Encoding(np.dtype("uint16"), None), FileOptions())
    rasterio.open(tmp_path / "big.tif", "w", SPARSE_OK="TRUE", **profile).close()
    assert (tmp_path / "big.tif").read_bytes()[:3] == magic


def test_vrt_jpeg_2000_and_urls(fuse, tmp_path, pair, monkeypatch):
    pan, ms = write_pair(tmp_path, *(image.round().astype("uint16") for image in pair[:2]))
    expected = fuse(pan, ms)
    rasterio.shutil.copy(pan, tmp_path / "pan.vrt", "VRT")
    rasterio.shutil.copy(ms, tmp_path / "ms.jp2", "JP2OpenJPEG", reversible="YES", quality=100)
    np.testing.assert_array_equal(fuse(tmp_path / "pan.vrt", tmp_path / "ms.jp2"), expected)

    class Ranges(SimpleHTTPRequestHandler):
        def do_GET(self):
            if "Range" not in self.headers or self.path != "/cog.tif":
                return self.send_error(404)
            data, (first, last) = (tmp_path / "cog.tif").read_bytes(), map(int, self.headers["Range"][6:].split("-"))
            part = data[first : last + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(data)}")
            self.send_header("Content-Length", len(part))
            self.end_headers()
            return self.wfile.write(part)

    rasterio.shutil.copy(pan, tmp_path / "cog.tif", "COG")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Ranges, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        # Its own process, since GDAL can hold the interpreter's lock while it waits for this server.
        run_unips("sharpen", f"http://127.0.0.1:{server.server_port}/cog.tif", ms, tmp_path / "url.tif")
        server.shutdown()
    np.testing.assert_array_equal(read(tmp_path / "url.tif"), expected)


@needs_shared
@pytest.mark.parametrize(
    "name", ["cbers4a_small", "l8_ethiopia_small", "wv2_rotterdam_2", "vhr_henan", "l7_slcoff_cloud"]
)
def test_real_awkward_pairs(fuse, name):
    pan, ms = (SHARED / "awkward" / name / f"{part}.tif" for part in ("pan", "ms"))
    result, coarse = fuse(pan, ms, masked=True), np.ma.masked_equal(read(ms), 0)
    assert np.ma.getmaskarray(result)[0].mean() == pytest.approx(
        max(np.mean(coarse.filled(0)[0] == 0), np.mean(read(pan) == 0)), abs=0.03
    )
    np.testing.assert_allclose(result.mean((1, 2)), coarse.mean((1, 2)), rtol=0.02)
    assert result[:, read(pan)[0] == 0].count() == 0


@needs_shared
def test_a_198_band_cube_is_fused_in_groups(fuse, tmp_path):
    truth = read(SHARED / "awkward" / "aviris_jasper" / "ms.tif")[:, :96, :96].astype("float32")
    grids = Grids(Axis(96, 24, 4), Axis(96, 24, 4))
    ms = grids.reduce(truth)
    result = fuse(*write_pair(tmp_path, truth[5:50].mean(0, keepdims=True), ms))
    assert psnr(result, truth) > psnr(grids.enlarge(ms), truth) + 3
