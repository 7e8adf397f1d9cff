"""An MS that was enlarged by repeating its pixels."""

import numpy as np
import pytest

from tests.support import INNER, grid, make_pair, psnr, write
from unips.errors import InputWarning


@pytest.mark.parametrize(("times", "cut"), [(2, 0), (2, 1), (3, 2)])
def test_its_true_grid_is_used_wherever_it_was_cut(fuse, sharpener, tmp_path, times, cut):
    pan, ms, _ = make_pair(192, 240, ratio=6)
    size, enlarged = 6 / times, ms.repeat(times, 1).repeat(times, 2)
    files = (
        write(tmp_path / "pan.tif", pan, grid(1)),
        write(tmp_path / "ms.tif", enlarged[:, cut:, cut:], grid(size, cut * size, cut * size)),
    )
    assert psnr(fuse(*files, tile=128)[INNER], sharpener(pan, ms)[INNER]) > 55
    np.testing.assert_array_equal(sharpener(pan, enlarged), sharpener(pan, ms))


def test_repeats_that_are_not_whole_get_a_warning(sharpener):
    pan, ms, _ = make_pair(200, 200, ratio=5)
    nearest = (np.arange(100) / 2.5).astype(int)
    with pytest.warns(InputWarning, match="enlarged by repeating its pixels"):
        sharpener(pan, ms[:, nearest][:, :, nearest])


@pytest.mark.filterwarnings("error::unips.InputWarning")
def test_flat_ground_and_gaps_are_not_repeats(sharpener, caplog):
    pan, ms, _ = make_pair(256, 256)
    ms = (ms / 400).round()
    ms[:, 20:30], ms[:, :, 40:45] = 3, np.nan
    with caplog.at_level("INFO"):
        sharpener(pan, ms, fast=True, align="none")
    assert "repeats" not in caplog.text
