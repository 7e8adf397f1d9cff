"""Scenes through the paper's network, which reads both images over a peak and gets nothing after it."""

import json
import logging

import numpy as np
import pytest
import torch

from tests.support import TINY, corner_aligned, grid, make_pair, psnr, read, write, write_pair
from unips import InputWarning, Sharpener, UnipsError
from unips.fusion.statistics.peak import find_peak
from unips.imagery.scene import SceneWindow
from unips_model.models import random_model


@pytest.fixture(scope="module")
def paper(tiny_bundle):
    return Sharpener(tiny_bundle.folder, "native")


def through_reference(pan, ms, peak, steps, guidance=0.0):
    (down, up), (left, right) = (map(torch.tensor, side) for side in corner_aligned(pan, ms).matrices(nearest=True))
    pan, coarse = (torch.tensor(image / peak).float().clamp(0, 1)[None] for image in (pan, ms))
    upsampled = up @ coarse @ right.mT
    fused = random_model(TINY)(upsampled, pan, steps, guidance, lambda x: up @ down @ x @ left.mT @ right.mT)
    return fused[0].detach().numpy() * peak


def test_one_tile_is_exactly_the_reference(paper):
    pan, ms, _ = make_pair(64, 320)
    assert psnr(paper(pan, ms, 3, align="none", peak=5000), through_reference(pan, ms, 5000, 3)) > 100


def test_guidance_is_the_references_too(paper):
    pan, ms, _ = make_pair(64, 64, 3)
    guided, plain = (paper(pan, ms, 2, weight, align="none", mtf=0.3) for weight in (100, 0))
    # The runtime scales an image's norm to that of 256² pixels, and the reference takes it as it is.
    assert psnr(guided, through_reference(pan, ms, 4095, 2, 100 / 4)) > psnr(guided, plain) + 40


@pytest.mark.parametrize(
    ("shape", "options"), [((45, 39, 1, 3), {}), ((50, 40, 19, 2.5), {"guidance": 1}), ((70, 130, 3, 2), {"tile": 64})]
)
def test_any_size_band_count_ratio_and_gap(paper, shape, options):
    pan, ms, truth = make_pair(*shape)
    pan[:, :7, :9] = ms[0, -3:, -3:] = np.nan
    fused = paper(pan, ms, 2, align="none", **options)
    assert fused.shape == truth.shape
    np.testing.assert_array_equal(np.isnan(fused), np.isnan(Sharpener(fast=True)(pan, ms, align="none")))


def test_a_sharp_image_of_several_bands_and_consistency(paper):
    _, ms, truth = make_pair(64, 64, 5, 2)
    grids = corner_aligned(truth, ms)
    plain, consistent = (paper(truth[:2], ms[2:], 1, align="none", mtf=0.3, consistent=flag) for flag in (False, True))
    assert psnr(grids.downsample(consistent), ms[2:]) > psnr(grids.downsample(plain), ms[2:]) + 20


@pytest.mark.parametrize(
    ("highest", "of_product", "expected"),
    [
        (1.3, None, 1),
        (200, None, 255),
        (2047, None, 4095),
        (9000, None, 1e4),
        (1e5, None, 2**17),
        (2047, 1e4, 1e4),
        (200, 1e4, 255),
    ],
)
def test_the_default_peak(highest, of_product, expected):
    pan, ms = np.full((1, 4, 4), np.nan, np.float32), np.full((1, 2, 2), highest, np.float32)
    assert find_peak([SceneWindow(pan, ms, corner_aligned(pan, ms), None)], None, of_product).value == expected


def test_a_products_peak_is_printed_and_reported(paper, tmp_path, caplog):
    pan, ms, _ = make_pair(32, 32, 7, 2)
    for band, image in enumerate([*ms, pan[0]], 1):
        name = f"LC08_L1TP_001001_20200101_20200101_02_T1_B{band}.TIF"
        write(tmp_path / name, image[None].astype("uint16"), grid(15 if band == 8 else 30))
    with caplog.at_level(logging.INFO, "unips"):
        paper.sharpen_file(tmp_path, None, tmp_path / "out.tif", 1, report=tmp_path / "report.json")
    assert "a peak of 65535, the usual one for this product" in caplog.text
    assert json.loads((tmp_path / "report.json").read_text())["measured"][0]["peak"] == 65535


def test_the_flags_and_what_they_refuse(paper, tiny_bundle, sharpener, cli, refused, tmp_path):
    pan, ms, _ = make_pair(32, 32)
    files, model = [*write_pair(tmp_path, pan, ms), tmp_path / "out.tif"], ["--model", tiny_bundle.folder]
    refused(["sharpen", *files, "--peak", 4095], "peak is for the paper's network")
    refused(["sharpen", *files, "--peak", 4095, "--fast"], "fast", "peak")
    refused(["sharpen", *files, "--peak", 0, *model], "peak must be a number")
    refused(["sharpen", *files, "--mapping", "cayley", *model], "records its own")
    assert cli("sharpen", *files, *model, "--backend", "native", "--peak", 6000, "--steps", 1)[0] == 0
    assert psnr(read(files[2]), paper(pan, ms, 1, peak=6000)) > 100
    assert (
        cli("evaluate", *files[:2], *model, "--backend", "native", "--peak", 6000, "--steps", 1, "--reduced-only")[0]
        == 0
    )
    with pytest.warns(InputWarning, match="outside 0 to the peak of 1000"):
        paper(pan, ms, 1, peak=1000)
    with pytest.raises(UnipsError, match="peak is for"):
        sharpener(pan, ms, peak=1000)
