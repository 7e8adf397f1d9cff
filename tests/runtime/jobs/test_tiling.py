"""A result must not depend on how the scene is cut."""

import numpy as np
import pytest

import unips
from tests.support import landsat, make_pair, psnr, write_pair
from unips.inference.sampler import Sampler


@pytest.mark.parametrize(("steps", "tile"), [(1, 64), (1, 33), (4, 96)])
def test_tiles_agree_with_the_whole_image(sharpener, steps, tile):
    pan, ms = landsat()[0][:, 1:191, 1:251], landsat()[1][:, :95, :125]
    assert psnr(sharpener(pan, ms, steps, tile=tile), sharpener(pan, ms, steps)) > 55


@pytest.mark.parametrize("backend", ["native", "openvino"])
def test_a_large_scenes_tiles_agree_at_ratio_4(backend):
    sharpener = unips.Sharpener(backend=backend, precision="fp32")
    pan, ms, _ = make_pair(270, 301)
    assert psnr(sharpener(pan, ms, 1, tile=64), sharpener(pan, ms, 1)) > 55


def test_guidance_leaves_no_seams(sharpener):
    pan, ms, _ = make_pair(64, 320)
    plain, whole, tiled = sharpener(pan, ms, 3), sharpener(pan, ms, 3, 100), sharpener(pan, ms, 3, 100, tile=96)
    assert psnr(tiled, whole) > max(55, psnr(plain, whole) + 20)


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_the_papers_variants_blend_their_overlaps(small_bundle):
    """With random weights each tile's norms give it its own tint, which an unblended join would show as a step."""
    pan, ms, _ = make_pair(70, 150)
    sharpener = unips.Sharpener(small_bundle.folder, "onnxruntime")
    difference = sharpener(pan, ms, 1, tile=32) - sharpener(pan, ms, 1)
    steps = np.abs(np.diff(difference, axis=2)).mean((0, 1))
    assert steps[31::32].mean() < 1.25 * steps.mean()
    assert np.abs(difference).mean() < 0.02 * ms.mean()


def test_empty_tiles_cost_no_inference(fuse, tmp_path, pair, monkeypatch):
    pan, ms, _ = pair
    ms[..., 8:] = np.nan
    calls, sample = [], Sampler.sample
    monkeypatch.setattr(Sampler, "sample", lambda *arguments: calls.append(1) or sample(*arguments))
    fuse(*write_pair(tmp_path, pan, ms), tile=32)
    assert len(calls) == 4
