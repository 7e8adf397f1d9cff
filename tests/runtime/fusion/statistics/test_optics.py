"""Measuring the blur, and trusting each image for what it knows."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio

from tests.support import corner_aligned, make_pair, psnr, read, write_pair
from unips.fusion.statistics.optics import Agreement
from unips.resampling.filters import laplacian
from unips.resampling.grids import Grids


def test_the_true_blur_helps(sharpener):
    pan, ms, truth = make_pair()
    grids = corner_aligned(pan, ms)
    ms = Grids(grids.rows, grids.columns, (0.34, 0.32, 0.30, 0.22)).downsample(truth)
    told = sharpener(pan, ms, sensor="QuickBird")
    np.testing.assert_array_equal(told, sharpener(pan, ms, mtf="0.34,0.32,0.30,0.22"))
    assert psnr(told, truth) > psnr(sharpener(pan, ms), truth)


def tags(path):
    with rasterio.open(path) as file:
        return file.tags()


@pytest.mark.parametrize("align", ["auto", "none"])
@pytest.mark.parametrize("gain", [0.03, 0.15, 0.55])
def test_the_blur_is_measured_printed_and_recorded(cli, tmp_path, gain, align):
    pan, ms, truth = make_pair(192, 192)
    ms = replace(corner_aligned(pan, ms), mtf=(gain,)).downsample(truth)
    arguments = ["sharpen", *write_pair(tmp_path, pan, ms), "--align", align]
    _, _, said = cli(*arguments, tmp_path / "measured.tif")
    recorded = tags(tmp_path / "measured.tif")["UNIPS_MTF"]
    assert float(recorded) == pytest.approx(gain, abs=0.01)
    assert f"MTF gain {recorded}" in said
    cli(*arguments, tmp_path / "given.tif", "--mtf", recorded)
    np.testing.assert_array_equal(read(tmp_path / "given.tif"), read(tmp_path / "measured.tif"))
    assert tags(tmp_path / "given.tif")["UNIPS_MTF_SOURCE"] == "given"


def test_with_no_texture_the_blur_is_assumed_and_that_is_said(cli, tmp_path):
    files = write_pair(tmp_path, np.ones((1, 128, 128), "float32"), np.ones((3, 32, 32), "float32"))
    assert "assuming an MTF gain of 0.3" in cli("sharpen", *files, tmp_path / "out.tif")[2]


# The network removes some noise by itself, which leaves the repair less to gain.
@pytest.mark.parametrize(
    ("fault", "fast", "gain"), [("noise", True, 1.75), ("noise", False, 1), ("sharpening", False, 0.5)]
)
def test_what_the_sensor_added_is_not_sharpened(sharpener, wald, monkeypatch, fault, fast, gain):
    pan, clean, truth = wald
    noise = np.random.default_rng(0).normal(size=clean.shape) * 0.1 * clean.std((1, 2), keepdims=True)
    spoiled = clean + (noise if fault == "noise" else 0.8 * laplacian(clean))
    repaired = [psnr(sharpener(pan, ms, mtf=0.3, fast=fast), truth) for ms in (clean, spoiled)]
    monkeypatch.setattr("unips.fusion.statistics.first_pass.measure_agreement", lambda *_: Agreement(added=0))
    trusted = [psnr(sharpener(pan, ms, mtf=0.3, fast=fast), truth) for ms in (clean, spoiled)]
    # This real PAN differs from the truth at the finest scale, which passes for a fault of the sensor.
    assert repaired[0] > trusted[0] - 0.75
    assert repaired[1] > trusted[1] + gain


def test_a_band_that_the_pan_does_not_see_keeps_its_own_pattern(sharpener):
    pan, ms, _ = make_pair(192, 192)
    _, other, truth = make_pair(192, 192, bands=1, seed=9)
    result = sharpener(pan, np.concatenate([ms, other]))[-1:]
    assert psnr(result, truth) > psnr(corner_aligned(pan, ms).upsample(other), truth)


@pytest.mark.parametrize("fault", ["noisy", "saturated"])
def test_a_poor_pan_still_helps(sharpener, wald, fault):
    pan, ms, truth = wald
    noise = np.random.default_rng(0).normal(size=pan.shape) * 0.5 * laplacian(pan).std()
    poor = pan + noise if fault == "noisy" else np.minimum(pan, np.percentile(pan, 90))
    assert psnr(sharpener(poor, ms), truth) > psnr(corner_aligned(pan, ms).upsample(ms), truth) + 0.5


def test_a_consistent_result_reduces_to_the_ms_as_delivered(sharpener, wald):
    pan, ms, _ = wald
    ms = ms + 0.5 * laplacian(ms)
    plain, consistent = (sharpener(pan, ms, mtf=0.3, consistent=choice) for choice in (False, True))
    downsample = corner_aligned(pan, ms).downsample
    assert psnr(downsample(consistent), ms) > max(55, psnr(downsample(plain), ms) + 10)
    assert psnr(sharpener(pan, ms, mtf=0.3, consistent=True, tile=64), consistent) > 55
