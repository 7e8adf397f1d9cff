"""Pixels do not move unseen. `golden.py` has the cases, and says how to record the shipped model's again."""

import numpy as np
import pytest

from tests.released.golden import CASES, SHIPPED_PIXELS, guided_beside_a_glint, sampled_result
from unips import Sharpener

TOLERANCE = 2e-5  # of the value range, which leaves room only for fp32's rounding
# The pixels were recorded with ONNX Runtime. For the earlier T, that release's own native back end is 5e-5 from them.
WINOGRAD_7_TOLERANCE = 1e-4


def assert_same_pixels(result, expected, tolerance=TOLERANCE):
    value_range = np.nanmax(expected) - np.nanmin(expected)
    np.testing.assert_allclose(result, expected, rtol=0, atol=tolerance * value_range)


@pytest.mark.parametrize(
    ("release", "model", "pixels"),
    [("e2fe214", "lean", "golden.npz"), ("8d54cbb", "lean", "golden.npz"), ("8d54cbb", "paper", "golden-paper.npz")],
    indirect=["release"],
)
@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
def test_a_stored_bundle_gives_the_pixels_that_its_release_gave(release, model, pixels, backend):
    """These are never recorded again."""
    tolerance = WINOGRAD_7_TOLERANCE if (model, backend) == ("paper", "native") else TOLERANCE
    with Sharpener(model, backend, "fp32") as sharpener:
        for case in CASES:
            assert_same_pixels(sampled_result(case, sharpener), np.load(pixels)[case], tolerance)


@pytest.mark.parametrize("release", ["8d54cbb"], indirect=True)
def test_a_stored_checkpoint_of_the_earlier_t_gives_its_pixels(release, tmp_path, monkeypatch):
    """The name T now means the paper's own network, which has other layers."""
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    with Sharpener("paper-checkpoint", "onnxruntime") as sharpener:
        for case in CASES:
            assert_same_pixels(sampled_result(case, sharpener), np.load("golden-paper.npz")[case])


@pytest.mark.parametrize("release", ["e2fe214"], indirect=True)
def test_a_stored_bundle_is_guided_beside_a_glint_as_in_its_release(release):
    """The case magnifies rounding: in that release too, a millionth more in the glint moves the result by 0.4%."""
    expected = np.load(SHIPPED_PIXELS.with_name("e2fe214-glint.npy"))
    result = guided_beside_a_glint(Sharpener("lean", "onnxruntime", "fp32"))
    np.testing.assert_allclose(result, expected, rtol=0, atol=0.03 * np.ptp(expected))


@pytest.mark.parametrize("case", CASES)
def test_the_shipped_model_gives_its_recorded_pixels(sharpener, case):
    assert_same_pixels(sampled_result(case, sharpener), np.load(SHIPPED_PIXELS)[case])
