"""Missing pixels, however they are marked."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine
from rasterio.enums import ColorInterp

from tests.support import SHARED, grid, make_pair, needs_shared, psnr, read, write, write_pair
from unips.errors import InputWarning
from unips.imagery.nodata.untagged_fill import find_fill
from unips.imagery.sources import ArraySource


@pytest.fixture(autouse=True, params=["kept whole", "by window"])
def how_fill_is_found(request, monkeypatch):
    """These images are small, so they would never take a large scene's way."""
    if request.param == "by window":
        monkeypatch.setattr("unips.imagery.nodata.untagged_fill.MOST_VALUES_KEPT", 0)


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


@pytest.mark.parametrize(("dtype", "fill", "gain"), [("uint16", 65535, 1), ("int16", -9999, 1), ("uint8", 255, 1 / 14)])
def test_untagged_fill_that_is_not_zero(fuse, tmp_path, pair, dtype, fill, gain):
    gaps = np.add(*np.indices(pair[1].shape[1:])) < 22
    fine = gaps.repeat(4, 0).repeat(4, 1)
    pan, ms = (
        np.where(hidden, fill, gain * image).astype(dtype) for image, hidden in zip(pair, (fine, gaps), strict=False)
    )
    files = write_pair(tmp_path, pan, ms)
    with pytest.warns(InputWarning, match=f"took {fill} for fill"):
        result = fuse(*files, masked=True)
    np.testing.assert_array_equal(result.mask[0], fine)
    np.testing.assert_array_equal(result.data, fuse(*files, nodata=fill))


def test_saturated_cloud_in_a_corner_is_not_fill(fuse, tmp_path, pair):
    def clouded(image):
        rows, columns = np.indices(image.shape[1:]) / image.shape[1]
        return (image / 14 + 900 * np.exp(-10 * (rows**2 + columns**2))).clip(0, 255).astype("uint8")

    assert not fuse(*write_pair(tmp_path, *map(clouded, pair[:2])), masked=True).mask.any()


@pytest.mark.parametrize("shore", [10, 14], ids=["touching the collar", "near it"])
def test_true_zeros_beside_a_collar_are_kept(fuse, tmp_path, shore):
    pan, ms, _ = make_pair(128, 256)
    pan[..., :40] = ms[..., :10] = ms[3, 4:28, shore:50] = 0
    missing = fuse(*write_pair(tmp_path, pan, ms), masked=True, tile=64).mask
    assert missing[..., :40].all()
    assert not missing[..., 40:].any()


def test_a_band_whose_collar_is_wider_loses_only_that(fuse, tmp_path, pair):
    pan, ms, _ = pair
    pan[..., :40] = ms[..., :10] = ms[2, :, :15] = 0
    missing = fuse(*write_pair(tmp_path, pan, ms), masked=True).mask
    assert missing.sum((1, 2)).tolist() == [128 * 40, 128 * 40, 128 * 60, 128 * 40]


@pytest.mark.parametrize("tile", [64, None])
def test_scan_line_gaps_that_end_at_another_place_in_each_band(fuse, tmp_path, tile):
    pan, ms, _ = make_pair(128, 512)
    y, x = np.indices(ms.shape[1:])
    stripes = (y - x // 6) % 16 < 2
    gaps = np.stack([(x < 10) | (stripes & (x < end)) for end in (120, 90, 60, 30)])
    gaps[0, 5, 123:126] = True  # a tip breaks up before it ends
    pan[..., :40] = ms[gaps] = 0
    result = fuse(*write_pair(tmp_path, pan, ms), masked=True, tile=tile)
    np.testing.assert_array_equal(result.mask, gaps.repeat(4, 1).repeat(4, 2))
    assert not result.data[result.mask].any()


@pytest.mark.parametrize(("bands", "banks"), [([3], 1), ([2, 3], 0.05)], ids=["in one band", "with dark banks"])
def test_a_thin_river_of_true_zeros_is_no_scan_line_gap(fuse, tmp_path, bands, banks):
    pan, ms, _ = make_pair(128, 256)
    ms[bands, 14:18, 19:61] *= banks
    pan[..., :40] = ms[..., :10] = ms[bands, 15:17, 20:60] = 0
    assert not fuse(*write_pair(tmp_path, pan, ms), masked=True).mask[..., 40:].any()


def test_a_lake_is_kept_among_scan_line_gaps(fuse, tmp_path):
    pan, ms, _ = make_pair(128, 256)
    pan[..., :40] = ms[..., :10] = ms[0, 4:6, :60] = ms[1, 4:6, :45] = ms[3, 14:28, 30:50] = 0
    missing = fuse(*write_pair(tmp_path, pan, ms), masked=True).mask[..., 40:]
    assert missing.sum((1, 2)).tolist() == [8 * 200, 8 * 140, 0, 0]


@pytest.mark.parametrize("edge", ["top", "bottom"])
def test_a_scan_line_gaps_tip_is_missing_at_the_images_edge_too(fuse, tmp_path, edge):
    pan, ms, _ = make_pair(128, 512)
    y, x = np.indices(ms.shape[1:])
    gaps = np.stack([(x < 10) | ((y % 16 < 4) & (x < end)) for end in (120, 90, 30, 30)])
    gaps = gaps if edge == "top" else gaps[:, ::-1]
    pan[..., :40] = ms[gaps] = 0
    np.testing.assert_array_equal(
        fuse(*write_pair(tmp_path, pan, ms), masked=True).mask, gaps.repeat(4, 1).repeat(4, 2)
    )


@pytest.mark.parametrize(("tag", "collar"), [(65535, 0), (0, 65535)])
def test_a_collar_that_the_nodata_tag_overlooks(fuse, tmp_path, pair, tag, collar):
    pan, ms = (image.astype("uint16") for image in pair[:2])
    pan[..., :40] = ms[..., :10] = collar
    files = write(tmp_path / "pan.tif", pan, grid(1), nodata=tag), write(tmp_path / "ms.tif", ms, grid(4), nodata=tag)
    with pytest.warns(InputWarning, match=f"took {collar} for fill in"):
        result = fuse(*files, masked=True)
    expected = fuse(*files, nodata=collar, masked=True)
    np.testing.assert_array_equal(result.filled(7), expected.filled(7))
    assert not fuse(*files, nodata=tag, masked=True).mask[..., 40:].any()
    assert not fuse(*files, nodata=tag, masked=True).mask[..., :30].all()


def test_zeros_between_marked_gaps_and_the_ground_get_a_warning(fuse, tmp_path, pair):
    pan, ms, _ = pair
    ms[..., :12], ms[..., :4] = 0, -9999
    with pytest.warns(InputWarning, match=r"ms\.tif has runs of zeros beside its gaps"):
        fuse(*write_pair(tmp_path, pan, ms, nodata=-9999))


@pytest.mark.filterwarnings("error::unips.InputWarning")
def test_dark_ground_under_another_nodata_tag_stays_valid(fuse, tmp_path, pair):
    rows, columns = np.indices(pair[1].shape[1:])
    ms = pair[1] * ((rows + columns - 16) / 10).clip(0, 1).astype("float32")
    assert not fuse(*write_pair(tmp_path, pair[0], ms, nodata=-9999), masked=True).mask.any()


@needs_shared
@pytest.mark.parametrize(("top", "left"), [(507, 105), (4, 401), (40, 102)])
def test_real_scan_line_gaps_that_an_edge_cuts_off_from_their_tips(top, left):
    crop = read(SHARED / "awkward" / "l7_slcoff_cloud" / "ms.tif")[:, top : top + 128, left : left + 128]
    np.testing.assert_array_equal(np.isnan(find_fill(ArraySource(crop)).read(*np.s_[0:128, 0:128])), crop == 0)
