"""Part of a scene."""

import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint

import unips
from tests.runtime.imagery.deliveries.vendors import rpcs
from tests.support import LEFT, TOP, grid, http_server, landsat, make_pair, psnr, read, run_unips, write, write_pair
from unips.errors import InputWarning
from unips.imagery.geometry.warp import remap
from unips.imagery.scene import Scene


@pytest.fixture
def large(tmp_path):
    pan, ms = landsat()[0][:, 1:1101, 1:1101], landsat()[1][1:5, :550, :550]
    return write_pair(tmp_path, pan, ms, ratio=2, tiled=True, blockxsize=64, blockysize=64)


@pytest.mark.filterwarnings("ignore:the window lies partly outside")
def test_a_window_is_that_part_of_the_whole(fuse, large):
    whole = fuse(*large)
    for column, row, width, height in [(501, 403, 200, 150), (0, 1090, 7, 10), (1000, -50, 500, 100)]:
        expected = whole[:, max(row, 0) : row + height, column : column + width]
        result = fuse(*large, window=(column, row, width, height), tile=64)
        assert result.shape == expected.shape
        assert np.abs(result - expected.astype(float)).mean() < 5e-4 * expected.mean()
        with rasterio.open(fuse.out) as file:
            assert file.transform == grid(1, column, max(row, 0))


def test_neighbouring_windows_of_a_picture_share_the_scenes_stretch(fuse, large):
    whole = fuse(*large, rgb=True, bands="3,2,1").astype(int)
    parts = [fuse(*large, rgb=True, bands="3,2,1", window=(left, 301, 99, 50)) for left in (402, 501)]
    assert np.abs(np.concatenate(parts, 2) - whole[:, 301:351, 402:600]).max() <= 1


def test_the_scenes_statistics_cost_a_window_no_more_in_a_larger_scene(fuse, tmp_path, monkeypatch):
    """The PAN is bent, so that a displacement field is measured too."""
    pan, ms, _ = make_pair(512, 512)
    rows, columns = np.indices((512, 512), np.float32)
    pan = remap(pan, rows + 2.5 * np.sin(2 * np.pi * columns / 512, dtype=np.float32), columns)
    monkeypatch.setattr("unips.fusion.registration.displacement.READ_SIDE", 256)
    monkeypatch.setattr("unips.fusion.statistics.first_pass.SAMPLED_PIXELS", 4 * 256**2)
    monkeypatch.setattr("unips.fusion.registration.appearance.MOST_SEARCHED", 4)
    pixels, read_window = [], Scene.read

    def counting(scene, rows, columns):
        pixels[-1] += (rows.stop - rows.start) * (columns.stop - columns.start)
        return read_window(scene, rows, columns)

    monkeypatch.setattr(Scene, "read", counting)
    for times in (8, 4):
        pixels.append(0)
        files = write_pair(tmp_path, np.tile(pan, (times, times)), np.tile(ms, (times, times)))
        part = fuse(*files, window=(90, 100, 200, 200), fast=True)
    assert pixels[0] < 1.5 * pixels[1]
    with rasterio.open(fuse.out) as file:
        assert float(file.tags()["UNIPS_DRIFT"]) > 1
    assert psnr(part, fuse(*files, fast=True)[:, 100:300, 90:290]) > 55


def test_a_window_with_no_valid_pixel_is_refused(fuse, tmp_path):
    pan, ms, _ = make_pair()
    pan[:, :50] = np.nan
    with pytest.raises(unips.UnipsError, match="no valid pixel in common in the part that was asked for"):
        fuse(*write_pair(tmp_path, pan, ms), window=(0, 0, 40, 40))


def test_a_windows_edge_has_real_context(fuse, files):
    """This scene is all within the margin, so only a missing halo could make a difference."""
    assert psnr(fuse(*files, window=(40, 32, 48, 40), tile=32), fuse(*files)[:, 32:72, 40:88]) > 55


def test_bounds_take_every_pixel_that_they_touch(cli, fuse, files, tmp_path):
    bounds = LEFT + 10.5, TOP - 60, LEFT + 50, TOP - 19.9
    assert cli("sharpen", *files, tmp_path / "bounds.tif", "--bounds", *bounds, "-q")[0] == 0
    np.testing.assert_array_equal(read(tmp_path / "bounds.tif"), fuse(*files, window=(10, 19, 40, 41)))


def test_rpcs_and_gcps_move_with_the_window(fuse, refused, tmp_path):
    pan, ms, _ = make_pair()
    points = [GroundControlPoint(row, column, 5 + column, 45 - row) for row, column in ((0, 0), (0, 90), (80, 0))]
    files = (
        write(tmp_path / "p.tif", pan, rpcs=rpcs(1), gcps=points, crs="EPSG:4326"),
        write(tmp_path / "m.tif", ms, rpcs=rpcs(4)),
    )
    fuse(*files, window=(20, 10, 50, 50))
    with rasterio.open(fuse.out) as file:
        assert (file.rpcs.samp_off, file.rpcs.line_off) == (63.5 - 20, 47.5 - 10)
        assert [(point.col, point.row, point.x) for point in file.gcps[0]] == [
            (-20, -10, 5),
            (70, -10, 95),
            (-20, 70, 5),
        ]
    refused(["sharpen", *files, tmp_path / "x.tif", "--bounds", 0, 0, 1, 1], "bounds lie outside", "4.99936 44.99952")


def test_a_window_with_its_own_statistics_reads_only_nearby_blocks_even_from_a_url(tmp_path):
    pan, ms = np.tile(landsat()[0][:, 1:1001, 1:1001], (3, 3)), np.tile(landsat()[1][1:4, :500, :500], (3, 3))
    files = write(tmp_path / "pan.tif", pan, grid(1), tiled=True), write(tmp_path / "ms.tif", ms, grid(2), tiled=True)
    with http_server(tmp_path) as server:
        urls = [f"{server.url}/{path.name}" for path in files]
        run_unips("sharpen", *urls, tmp_path / "out.tif", "--window", 1400, 1400, 200, 200, "--statistics=window")
    assert sum(size for _, size in server.requests) < 0.2 * sum(path.stat().st_size for path in files)


@pytest.mark.parametrize(
    ("area", "message"),
    [
        ({"window": (128, 0, 5, 5)}, "outside .* 128×96"),
        ({"window": (0, 0, 0, 5)}, "at least 1"),
        ({"window": (0, 0, 5)}, "four numbers"),
        ({"window": (0.5, 0, 5, 5)}, "whole number"),
        ({"bounds": (5, 45, 6, 46)}, "covers 500000 4999904 500128 5000000 in EPSG:32631"),
        ({"bounds": (4, 45, 3, 46)}, "left, bottom, right and top"),
        ({"bounds": (0, 0, 1, float("nan"))}, "bounds"),
        ({"window": (0, 0, 5, 5), "bounds": (0, 0, 1, 1)}, "only one"),
    ],
)
def test_a_bad_area_names_its_cause(fuse, files, area, message):
    with pytest.raises(unips.UnipsError, match=message):
        fuse(*files, **area)


@pytest.mark.parametrize("area", [{"window": (100, -8, 64, 40)}, {"bounds": (500_100, 4_999_968, 500_200, 5_000_001)}])
def test_an_area_that_passes_the_edge_says_that_it_was_cut(fuse, files, area):
    with pytest.warns(InputWarning, match=r"partly outside .*pan\.tif.* cut to 28×32 pixels"):
        assert fuse(*files, **area).shape == (4, 32, 28)


@pytest.mark.filterwarnings("error::unips.InputWarning")
def test_an_area_that_ends_at_the_edge_says_nothing(fuse, files):
    assert fuse(*files, window=(100, 0, 28, 96)).shape == (4, 96, 28)
