"""Fixtures that the tests of several runtime packages share."""

import pytest

from tests.support import landsat, make_pair, write_pair
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


@pytest.fixture(scope="module")
def wald():
    """Real Landsat 8 at reduced resolution: the PAN, the MS and the truth."""
    pan, ms = (image.astype("float32") for image in landsat())
    axis, truth = Axis(400, 192, 2, origin=0.5), ms[:, :192, :192]
    half = Axis(192, 96, 2)
    return Grids(axis, axis).downsample_cubic(pan[:, :400, :400]), Grids(half, half).downsample(truth), truth


@pytest.fixture
def pair():
    return make_pair(128, 160)


@pytest.fixture
def clean(sharpener, pair):
    return sharpener(*pair[:2])


@pytest.fixture
def files(tmp_path):
    return write_pair(tmp_path, *make_pair()[:2])
