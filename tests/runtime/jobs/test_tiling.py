"""A result must not depend on how the scene is cut."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unips
from tests.support import landsat, make_pair, psnr, write_pair
from unips.inference.sampler import Sampler
from unips.jobs.tiles.job import TileJob
from unips.jobs.tiles.tiling import Layout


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
    whole, tiled = sharpener(pan, ms, 3, 100), sharpener(pan, ms, 3, 100, tile=96)
    assert psnr(tiled, whole) > 55
    # Guidance moves the result so little that the halo's own error would hide a seam, so that error is subtracted.
    effect, tiled_effect = whole - sharpener(pan, ms, 3, 1e-6), tiled - sharpener(pan, ms, 3, 1e-6, tile=96)
    assert np.linalg.norm(tiled_effect - effect) < 0.1 * np.linalg.norm(effect)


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


def test_a_scene_smaller_than_a_tile_and_its_halo():
    pan, ms, _ = make_pair(144, 144, ratio=16)
    sharpener = unips.Sharpener(backend="openvino", precision="fp32")
    assert psnr(sharpener(pan, ms, tile=32), sharpener(pan, ms)) > 55


@st.composite
def layouts(draw):
    multiple, sizes, margins = draw(st.sampled_from([2, 4, 8])), st.integers(1, 200), st.integers(0, 90)
    side, halo = (multiple * draw(st.integers(least // multiple, 96 // multiple)) for least in (32, 8))
    context = [(draw(margins), draw(margins)) for _ in range(2)]
    blend, uniform = draw(st.sampled_from([0, 32])), draw(st.booleans())
    return Layout(draw(sizes), draw(sizes), side, halo, blend, multiple, uniform, context)


@given(layouts())
def test_every_window_lies_in_the_scene_and_holds_its_core_and_halo(layout):
    for tile in layout:
        axes = zip(tile.core, tile.window, tile.kept, (layout.height, layout.width), layout.context, strict=True)
        for core, window, kept, size, (before, after) in axes:
            assert 0 <= window.start < window.stop <= before + size + after
            assert window.start % layout.multiple == 0
            assert window.start + kept.start == before + core.start
            assert kept.start >= min(layout.halo, core.start + before)
            assert window.stop >= min(window.start + kept.stop + layout.halo, before + size + after)


@given(layouts(), st.data())
def test_tiles_of_an_image_blend_back_into_it_from_any_tile_on(layout, data):
    (above, below), (before, after) = layout.context
    image = np.random.default_rng(0).random((1, above + layout.height + below, before + layout.width + after), "f4")
    job, first = TileJob([], [0], layout), data.draw(st.integers(0, len(layout) - 1))

    def copy_tiles(_, tiles):
        return (image[:, *tile.window][:, *tile.kept].copy() for tile in tiles)

    expected = image[:, above : above + layout.height, before : before + layout.width]
    np.testing.assert_allclose(job.assemble(copy_tiles), expected, atol=1e-6)
    for tile, core in job.cores(copy_tiles, first):
        np.testing.assert_allclose(core, expected[:, *tile.core], atol=1e-6)
