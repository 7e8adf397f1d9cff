"""Missing pixels, however they are marked."""

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio import Affine
from rasterio.enums import ColorInterp

from tests.support import grid, psnr, write, write_pair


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
