"""Pixels do not move unseen. `golden.py` has the cases, and says how to record the shipped model's again."""

import numpy as np
import pytest

from tests.released.golden import CASES, SHIPPED_PIXELS, guided_beside_a_glint, sampled_result
from unips import Sharpener

TOLERANCE = 2e-5  # of the value range, which leaves room only for fp32's rounding


def assert_same_pixels(result, expected):
    value_range = np.nanmax(expected) - np.nanmin(expected)
    np.testing.assert_allclose(result, expected, rtol=0, atol=TOLERANCE * value_range)


@pytest.mark.parametrize("release", ["e2fe214"], indirect=True)
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("case", CASES)
def test_a_stored_bundle_gives_the_pixels_that_its_release_gave(release, case, backend):
    """These are never recorded again."""
    assert_same_pixels(sampled_result(case, Sharpener("lean", backend, "fp32")), np.load("golden.npz")[case])


@pytest.mark.parametrize("release", ["e2fe214"], indirect=True)
def test_a_stored_bundle_is_guided_beside_a_glint_as_in_its_release(release):
    """The case magnifies rounding: in that release too, a millionth more in the glint moves the result by 0.4%."""
    expected = np.load(SHIPPED_PIXELS.with_name("e2fe214-glint.npy"))
    result = guided_beside_a_glint(Sharpener("lean", "onnxruntime", "fp32"))
    np.testing.assert_allclose(result, expected, rtol=0, atol=0.03 * np.ptp(expected))


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_model_gives_its_recorded_pixels(sharpener, case):
    assert_same_pixels(sampled_result(case, sharpener), np.load(SHIPPED_PIXELS)[case])
