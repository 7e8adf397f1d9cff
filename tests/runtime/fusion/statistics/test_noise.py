"""Telling the PAN's noise from the MS's."""

import numpy as np
import pytest

from tests.support import INNER, make_pair, psnr
from unips.fusion.statistics.first_pass import gather_statistics
from unips.fusion.statistics.noise import pan_noise
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.options import Options
from unips.resampling.filters import blur, laplacian


def noisy(image, level, seed=0):
    """With white noise of this share of each band's detail."""
    sigmas = level * laplacian(image).std((1, 2), keepdims=True)
    return (image + sigmas * np.random.default_rng(seed).standard_normal(image.shape)).astype(np.float32)


def agreement(pan, ms):
    options = Options(mtf=0.3, align="none")
    return gather_statistics(scene_from_arrays(pan, ms, options), options).groups[0].agreement


@pytest.mark.parametrize("sigma", [0, 5, 20])
def test_white_noise_is_measured_on_calm_ground_and_never_overrated(sigma):
    ground, noise = make_pair(256, 256)[0], sigma * np.random.default_rng(0).standard_normal((1, 256, 256), np.float32)
    assert pan_noise([ground + noise]) ** 0.5 <= 1.1 * sigma
    ground[:, 160:] = blur(ground, 12)[:, 160:]
    pan = ground + noise
    pan[:, :40] = np.nan
    pan[:, :, :40] = 4095  # It is saturated here, and so has no noise at all.
    assert pan_noise([pan]) ** 0.5 == pytest.approx(sigma, rel=0.2, abs=0.5)


def test_each_image_is_blamed_for_its_own_noise():
    pan, ms, _ = make_pair(256, 256, ratio=2)
    of_pan, of_ms = agreement(noisy(pan, 1.5), ms), agreement(pan, noisy(ms, 0.5))
    assert of_pan.of_pan > 5 * of_pan.added
    assert of_pan.strength < 0.2
    assert of_ms.added > 5 * of_ms.of_pan
    assert of_ms.strength > 0.8


@pytest.mark.parametrize("fast", [False, True])
def test_a_noisy_pan_is_not_copied_into_a_clean_ms(sharpener, monkeypatch, fast):
    pan, ms, truth = make_pair(256, 256, ratio=2)
    told_apart = sharpener(noisy(pan, 1.5), ms, fast=fast)
    monkeypatch.setattr("unips.fusion.statistics.optics.pan_noise", lambda _: 0)
    monkeypatch.setattr("unips.fusion.statistics.optics.rise_over_mtf", lambda *_: None)
    blamed_on_ms = sharpener(noisy(pan, 1.5), ms, fast=fast)
    assert psnr(told_apart[INNER], truth[INNER]) > psnr(blamed_on_ms[INNER], truth[INNER]) + 1
