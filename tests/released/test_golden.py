"""Pixels do not move unseen. `golden.py` has the cases, and says how to record the shipped model's again."""

import numpy as np
import pytest

from tests.released.golden import CASES, SHIPPED_PIXELS, sampled_result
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


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_model_gives_its_recorded_pixels(sharpener, case):
    assert_same_pixels(sampled_result(case, sharpener), np.load(SHIPPED_PIXELS)[case])
