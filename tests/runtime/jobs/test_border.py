"""The border that co-registration leaves with no PAN."""

import numpy as np
import pytest

from tests.support import make_pair, read, write_pair


@pytest.fixture
def shifted():
    """A PAN that must move five pixels down and three to the left."""
    pan, ms, _ = make_pair(224, 224)
    return pan[:, 21:213, 13:205], ms[:, 4:52, 4:52]


@pytest.mark.parametrize("options", [{}, {"nodata": -1}, {"format": "COG"}, {"rgb": True, "bands": "1,2,3"}], ids=str)
def test_it_is_missing_in_a_file(fuse, tmp_path, shifted, options):
    missing = fuse(*write_pair(tmp_path, *shifted), masked=True, tile=64, **options).mask
    assert missing[:, :3].all()
    assert missing[:, :, -1].all()
    assert not missing[:, 5:, :-3].any()


def test_with_no_nodata_value_it_keeps_the_upsampled_ms_under_its_mask(fuse, sharpener, tmp_path, shifted):
    np.testing.assert_allclose(fuse(*write_pair(tmp_path, *shifted)), sharpener(*shifted), rtol=1e-5)
    assert np.isfinite(read(fuse.out)).all()


def test_a_window_has_only_its_own_part_of_it(fuse, tmp_path, shifted):
    files = write_pair(tmp_path, *shifted)
    whole = fuse(*files, masked=True).mask
    np.testing.assert_array_equal(fuse(*files, masked=True, window=(150, 1, 42, 30)).mask, whole[:, 1:31, 150:])
    assert not np.ma.is_masked(fuse(*files, masked=True, window=(50, 50, 30, 30)))
