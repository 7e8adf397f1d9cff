"""Geometry. An awkward pair should score about as its clean twin does."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine, warp
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC

from tests.support import CRS, INNER, grid, landsat, make_pair, psnr, write, write_pair
from unips.errors import InputError, InputWarning
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import place, relate
from unips.imagery.sources import ArraySource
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


def placed_plane(pan, ms):
    """An MS whose two bands are each pixel's own column and row, placed on the PAN, and its pixels' places there."""
    to_pan = relate(pan, ms, ("pan", "ms"))
    ramps = np.indices(ms.shape, np.float32)[::-1] + 0.5
    source, grids = place(to_pan, pan.shape, ArraySource(ramps))
    centres = [axis.origin + axis.ratio * (np.arange(axis.coarse) + 0.5) for axis in (grids.columns, grids.rows)]
    return to_pan, source.read(*(slice(0, size) for size in source.shape[1:])), np.array(np.meshgrid(*centres))


@given(
    ratio=st.floats(1.3, 8, allow_subnormal=False),
    corner=st.tuples(*[st.floats(-4, 4, allow_subnormal=False)] * 2),
    angle=st.sampled_from([0, 90, 180]) | st.floats(-180, 180, allow_subnormal=False),
    flip=st.sampled_from([1, -1]),
)
def test_any_affine_ms_lands_where_its_transform_says(ratio, corner, angle, flip):
    turned = Affine.rotation(angle) * Affine.scale(ratio, flip * ratio) * Affine.translation(-20, -20)
    to_pixels = Affine.translation(32 + corner[0], 24 + corner[1]) * turned
    _, values, places = placed_plane(Frame(48, 64, grid(1)), Frame(40, 40, grid(1) * to_pixels))
    expected = np.array(~to_pixels * tuple(places))
    inside = ((expected > 5) & (expected < 35)).all(0)
    assert inside.any()
    np.testing.assert_allclose(values[:, inside], expected[:, inside], atol=0.07)


@given(
    longitude=st.floats(-55, 55, allow_subnormal=False),
    latitude=st.floats(-55, 55, allow_subnormal=False),
    whole_world=st.booleans(),
)
def test_a_regional_pan_finds_its_place_in_a_full_disc_or_a_world_map(longitude, latitude, whole_world):
    regional = rasterio.CRS.from_proj4(f"+proj=ortho +lon_0={longitude} +lat_0={latitude} +ellps=WGS84")
    pan = Frame(64, 64, Affine(6000, 0, -192_000, 0, -6000, 192_000), regional)
    disc = rasterio.CRS.from_proj4("+proj=geos +h=35785831 +ellps=WGS84")
    ms = Frame(464, 464, Affine(24_000, 0, -5_568_000, 0, -24_000, 5_568_000), disc)
    if whole_world:
        ms = Frame(450, 900, Affine(0.4, 0, -180, 0, -0.4, 90), rasterio.CRS.from_epsg(4326))
    to_pan, values, places = placed_plane(pan, ms)
    assert min(values.shape[1:]) >= 4
    np.testing.assert_allclose(values, to_pan.inverse()(places), atol=0.25)


def test_a_pan_on_the_far_side_of_a_disc_does_not_overlap_it():
    pan = Frame(64, 64, Affine(0.05, 0, 170, 0, -0.05, 10), rasterio.CRS.from_epsg(4326))
    disc = rasterio.CRS.from_proj4("+proj=geos +h=35785831 +ellps=WGS84")
    with pytest.raises(InputError, match="do not overlap"):
        relate(pan, Frame(464, 464, Affine(24_000, 0, -5_568_000, 0, -24_000, 5_568_000), disc), ("pan", "ms"))
