"""Geometry. An awkward pair should score about as its clean twin does."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from tests.support import CRS, INNER, grid, landsat, make_pair, psnr, write, write_pair
from unips.errors import InputWarning
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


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
    clean = sharpener(pan, Grids(Axis(128, 32, 4), Axis(160, 40, 4)).downsample(truth))
    crs, transform = CRS, grid(4, 20, -50) * Affine.rotation(20)
    if kind == "another CRS":
        (left,), (top,) = warp.transform(CRS, "EPSG:32632", *np.array([grid(1) * (-20, -30)]).T)
        crs, transform = "EPSG:32632", Affine(4, 0, left, 0, -4, top)
    fine = np.full((4, 240, 240), np.nan, "float32")
    places = {"src_transform": grid(1), "src_crs": CRS, "dst_transform": transform * Affine.scale(0.25), "dst_crs": crs}
    warp.reproject(truth, fine, resampling=warp.Resampling.lanczos, dst_nodata=np.nan, **places)
    downsample = Grids(Axis(240, 60, 4), Axis(240, 60, 4)).downsample
    ms = np.where(downsample(np.isnan(fine).astype("float32")) < 1e-3, downsample(np.nan_to_num(fine)), np.nan)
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


def test_a_nitfs_rpcs_go_before_its_rounded_corners(fuse, tmp_path, pair, clean):
    files = []
    for name, image, pixel in (("p", pair[0], 1), ("m", pair[1], 4)):
        corners = Affine(pixel * 1e-5, 0, 5.00013, 0, -pixel * 1e-5, 45.00013)
        plain = write(tmp_path / f"{name}.tif", image, corners, crs="EPSG:4326", **sensor_model("rpcs", pixel))
        files.append(plain.with_suffix(".ntf"))
        with rasterio.Env(GDAL_PAM_ENABLED="NO"):
            rasterio.shutil.copy(plain, files[-1], "NITF", ICORDS="G")
    assert psnr(fuse(*files)[INNER], pair[2][INNER]) > psnr(clean[INNER], pair[2][INNER]) - 0.5


@pytest.mark.parametrize("in_degrees", [0, 1], ids=["the PAN", "the MS"])
def test_two_crss_across_the_antimeridian_work_as_they_do_elsewhere(fuse, tmp_path, pair, in_degrees):
    results = []
    for longitude, zone in ((173.999, "EPSG:32759"), (179.999, "EPSG:32760")):
        (x,), (y,) = warp.transform("EPSG:4326", zone, [longitude], [-1])
        files = []
        for index, pixel in enumerate((1, 4)):
            crs, place = zone, Affine(2.2 * pixel, 0, x, 0, -2.2 * pixel, y)
            if index == in_degrees:
                crs, place = "EPSG:4326", Affine(2e-5 * pixel, 0, longitude, 0, -2e-5 * pixel, -1)
            files.append(write(tmp_path / f"{index}.tif", pair[index], place, crs=crs))
        results.append(fuse(*files)[INNER])
    assert psnr(*results) > 70


def test_an_ms_on_the_pans_grid_is_told_the_way_out(refused, tmp_path, pair):
    refused(["sharpen", *write_pair(tmp_path, pair[0], pair[2], ratio=1), tmp_path / "out.tif"], "resampled", "native")
