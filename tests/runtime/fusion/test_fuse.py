"""What a fused image must be, whatever went in."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio

import unips
from tests.support import SHARED, corner_aligned, make_pair, needs_shared, psnr, read, write_pair
from unips.evaluation.classical import mtf_glp_back_projected
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


def test_the_shipped_model_beats_the_best_classical_method(sharpener, wald):
    pan, ms, truth = wald
    result = unips.sharpen(pan[0], ms)
    assert (result.shape, result.dtype) == (truth.shape, np.float32)
    assert psnr(result, truth) > psnr(mtf_glp_back_projected(pan, ms, corner_aligned(pan, ms)), truth) + 0.5
    assert psnr(corner_aligned(pan, ms).downsample(result), ms) > 50


def test_band_order_and_units_do_not_matter(sharpener, wald):
    pan, ms, _ = wald
    order, gains = [3, 0, 6, 2, 5, 1, 4], np.linspace(1e-5, 3e-5, 7)[:, None, None]
    expected = sharpener(pan, ms)
    assert psnr(sharpener(pan, ms[order]), expected[order]) > 80
    assert psnr((sharpener(7 * pan - 900, ms * gains - 0.1) + 0.1) / gains, expected) > 80


@pytest.mark.parametrize(
    ("height", "width", "bands", "ratio"),
    [(12, 20, 3, 4), (4, 4, 2, 4), (97, 61, 1, 3), (100, 80, 5, 2.5), (96, 96, 17, 6), (192, 192, 4, 12)],
)
def test_any_size_ratio_and_band_count_is_sharpened(sharpener, height, width, bands, ratio):
    pan, ms, truth = make_pair(height, width, bands, ratio)
    cubic = Grids(*(Axis(f, c, ratio) for f, c in zip(pan.shape[1:], ms.shape[1:], strict=True))).upsample(ms)
    assert psnr(sharpener(pan, ms), truth) > psnr(cubic, truth) + (2 if height > 4 else -1)


@pytest.mark.parametrize("value", [0, 1234.5])
def test_a_constant_band_stays_constant_and_harms_no_other(sharpener, value):
    pan, ms, truth = make_pair()
    result = sharpener(pan, np.concatenate([ms, np.full_like(ms[:1], value)]))
    assert (result[-1] == value).all()
    assert psnr(result[:-1], truth) > psnr(sharpener(pan, ms), truth) - 0.2
    assert (sharpener(np.ones_like(pan), np.full_like(ms, 5)) == 5).all()


@needs_shared
def test_a_198_band_cube_is_fused_in_groups(fuse, tmp_path):
    truth = read(SHARED / "awkward" / "aviris_jasper" / "ms.tif")[:, :96, :96].astype("float32")
    grids = Grids(Axis(96, 24, 4), Axis(96, 24, 4))
    ms = grids.downsample(truth)
    result = fuse(*write_pair(tmp_path, truth[5:50].mean(0, keepdims=True), ms))
    assert psnr(result, truth) > psnr(grids.upsample(ms), truth) + 3


@pytest.mark.parametrize("consistent", [False, True])
def test_dark_ground_beside_bright_objects_stays_positive_and_keeps_its_texture(sharpener, consistent):
    rng = np.random.default_rng(0)
    truth = (make_pair(128, 128)[2] / 1e5 * rng.uniform(0.8, 1.2, (128, 128))).astype("float32")
    roofs = np.kron(rng.random((16, 16)) < 0.1, np.ones((8, 8), bool))
    truth[:, roofs] = np.float32([[0.9], [0.1], [0.8], [0.02]])
    pan = truth[:3].mean(0, keepdims=True)
    result = sharpener(pan, corner_aligned(pan, truth[:, ::4, ::4]).downsample(truth), consistent=consistent)
    assert result.min() > 0
    darkest = np.sort(result[0].ravel())[:200]
    assert len(np.unique(darkest)) > 195


@pytest.mark.parametrize("fast", [False, True])
def test_calibrated_values_stay_above_their_own_zero(fuse, tmp_path, fast):
    """Too low a gain makes the result ring. A consistent one has no step for shadows, and so relies on the floor."""
    truth = make_pair(128, 128)[2] / 50
    truth[:, np.kron(np.random.default_rng(0).random((16, 16)) < 0.1, np.ones((8, 8), bool))] = [
        [9e3],
        [1e3],
        [8e3],
        [200],
    ]
    truth += 5000
    pan = truth[:3].mean(0, keepdims=True)
    files = write_pair(tmp_path, pan, corner_aligned(pan, truth[:, ::4, ::4]).downsample(truth))
    assert fuse(*files, fast=fast, mtf=0.1, consistent=True).min() < 5000
    with rasterio.open(files[1], "r+") as ms:
        ms.scales, ms.offsets = [2e-5] * 4, [-0.1] * 4
    assert min(fuse(*files, fast=fast, mtf=0.1, consistent=choice).min() for choice in (False, True)) >= 5000


def test_calm_water_beside_land_has_no_grid(sharpener):
    """The water's only detail is noise of 1 count, and the land's is hundreds."""
    rng, truth = np.random.default_rng(0), make_pair(256, 256, ratio=2)[2]
    truth[:, 64:] = np.float32([300, 250, 150, 50])[:, None, None]
    pan, ms = truth[:3].mean(0, keepdims=True), corner_aligned(truth, truth[:, ::2, ::2]).downsample(truth)
    water = sharpener(*(image + rng.normal(0, 1, image.shape) for image in (pan, ms)))[:, 96:-8, 8:-8]
    means_by_place = water.reshape(4, -1, 4, water.shape[2] // 4, 4).mean((1, 3))
    assert means_by_place.std((1, 2)).max() < 0.1


def test_negative_input_gives_negative_output(sharpener, pair, clean):
    assert psnr(sharpener(pair[0], pair[1] - 1500) + 1500, clean) > 80


@pytest.mark.parametrize("image", [0, 1], ids=["PAN", "MS"])
@pytest.mark.parametrize("side", [1, 3])
def test_a_few_hot_pixels_change_nothing_far_from_them(sharpener, wald, image, side):
    *images, truth = (each.copy() for each in wald)
    far, clean = np.s_[:, 64:, 64:], sharpener(*images)
    images[image][:, 8 : 8 + side, 8 : 8 + side] = 1e6
    assert psnr(sharpener(*images)[far], truth[far]) > psnr(clean[far], truth[far]) - 0.1


@pytest.mark.parametrize("gain", [0.04, 0.5])
def test_tiles_agree_whatever_the_blur(sharpener, gain):
    pan, ms, truth = make_pair(200, 200)
    ms = replace(corner_aligned(pan, ms), mtf=(gain,)).downsample(truth)
    ms += np.random.default_rng(0).normal(0, 10, ms.shape).astype("float32")
    assert psnr(sharpener(pan, ms, tile=64), sharpener(pan, ms)) > 55
