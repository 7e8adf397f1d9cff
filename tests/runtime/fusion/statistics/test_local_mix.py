"""A synthetic PAN that is corrected from place to place."""

from dataclasses import replace

import numpy as np
import pytest

import unips
from tests.support import INNER, corner_aligned, psnr
from unips.fusion.statistics import mixes
from unips.fusion.statistics.local_mix import _solve, _Window
from unips.imagery.geometry.warp import Warp
from unips.resampling.filters import blur


@pytest.fixture
def two_grounds():
    """A coarse band that is one sharp band on the left, and another on the right. No one mix explains it."""
    sharp = 1000 + 1000 * blur(np.random.default_rng(0).standard_normal((3, 160, 192), np.float32), 1.0)
    truth = np.concatenate([sharp[:1, :, :96], sharp[1:2, :, 96:]], 2)
    return sharp, corner_aligned(truth, truth[:, ::2, ::2]).downsample(truth), truth


def test_each_ground_gets_its_own_detail(two_grounds, monkeypatch):
    sharp, coarse, truth = two_grounds
    result = unips.sharpen(sharp, coarse, fast=True)
    monkeypatch.setattr(_Window, "correction", lambda *_: np.float32(0))
    assert psnr(result, truth) > psnr(unips.sharpen(sharp, coarse, fast=True), truth) + 3


def test_tiles_have_no_seams(two_grounds):
    whole, tiled = (unips.sharpen(*two_grounds[:2], fast=True, tile=tile) for tile in (512, 64))
    assert psnr(tiled, whole) > 60


@pytest.mark.parametrize("image", [0, 1], ids=["sharp", "coarse"])
def test_a_gap_stays_a_gap_and_spoils_nothing_beside_it(two_grounds, image):
    *pair, truth = two_grounds
    whole, scale = unips.sharpen(*pair, fast=True), 2 - image
    pair[image][0, : 20 * scale, : 30 * scale] = np.nan
    result, beside = unips.sharpen(*pair, fast=True), np.s_[:, 42:50, :60]
    assert np.isnan(result[:, :40, :60]).all() and np.isnan(result).sum() == 40 * 60
    assert np.std((result - truth)[beside]) < 1.5 * np.std((whole - truth)[beside])


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_solver_agrees_with_numpys(size):
    rng = np.random.default_rng(size)
    factors, wanted = rng.standard_normal((5, 7, size, size)), rng.standard_normal((5, 7, size, 1))
    matrices = factors @ factors.swapaxes(2, 3) + np.eye(size)
    result = _solve(np.concatenate([matrices, wanted], 3).transpose(2, 3, 0, 1).astype(np.float32))
    np.testing.assert_allclose(np.moveaxis(result, 0, 2), np.linalg.solve(matrices, wanted)[..., 0], atol=1e-5)


@pytest.mark.parametrize("shift", [0, 2])
def test_an_offset_is_applied_only_if_it_explains_the_band_better(two_grounds, shift, monkeypatch):
    (sharp, coarse, truth), measure = two_grounds, mixes.measure_scene

    def finds_two_pixels(*arguments):
        alignment, sampled = measure(*arguments)
        return replace(alignment, warp=Warp((2.0, 0.0))), sampled

    expected = psnr(unips.sharpen(sharp, coarse, fast=True)[INNER], truth[INNER])
    monkeypatch.setattr(mixes, "measure_scene", finds_two_pixels)
    assert psnr(unips.sharpen(np.roll(sharp, -shift, 1), coarse, fast=True)[INNER], truth[INNER]) > expected - 0.3
