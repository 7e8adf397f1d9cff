"""Finding and following the offset between the two images."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from tests.support import corner_aligned, landsat, make_pair, psnr
from unips.errors import InputWarning
from unips.fusion.statistics.first_pass import gather_statistics
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


@pytest.mark.parametrize("shift", [(0.6, -0.3), (-8, 5.5), (0, 9)])
def test_alignment_recovers_a_shift(sharpener, caplog, shift):
    _, ms, truth = make_pair(192, 192)
    pan = Grids(*(Axis(192, 192, 1, origin=move) for move in shift)).downsample_cubic(truth.mean(0, keepdims=True))
    with caplog.at_level("INFO", "unips"):
        aligned = sharpener(pan, ms)
    assert caplog.records[0].args == pytest.approx(shift, abs=0.1)
    inner = np.s_[:, 16:-16, 16:-16]
    assert psnr(aligned[inner], truth[inner]) > psnr(sharpener(pan, ms, align="none")[inner], truth[inner]) + 2


@pytest.mark.filterwarnings("ignore:.*do not match")
@pytest.mark.parametrize("kind", ["aligned", "flat", "unrelated"])
def test_alignment_leaves_a_pair_alone_unless_it_is_sure(sharpener, kind):
    pan, ms, _ = make_pair(128, 128)
    pan = {"aligned": pan, "flat": np.full_like(pan, 7), "unrelated": make_pair(128, 128, seed=5)[0]}[kind]
    result = sharpener(pan, ms)
    np.testing.assert_array_equal(result, sharpener(pan, ms, align="none"))
    assert np.isfinite(result).all()


def ground(side=384):
    """Real ground as a truth, with its PAN and MS at ratio 4."""
    truth = landsat()[1][1:5, 200 : 200 + side, 200 : 200 + side].astype("float32")
    pan = truth[:3].mean(0, keepdims=True)
    return pan, Grids(Axis(side, side // 4, 4), Axis(side, side // 4, 4)).downsample(truth), truth


def displaced(image, down, right):
    rows, columns = np.indices(image.shape[1:])
    return np.stack([map_coordinates(band, (rows - down, columns - right), order=5, mode="reflect") for band in image])


def measured(pan, ms):
    return gather_statistics(scene_from_arrays(pan, ms, Options()), Options()).alignment


@pytest.mark.parametrize("offset", [(63.3, 0), (-41, 55.5), (-64, -64)])
def test_an_offset_of_sixteen_ms_pixels_is_found(offset):
    pan, ms, _ = ground()
    assert measured(displaced(pan, *offset), ms).warp.offset == pytest.approx(np.negative(offset), abs=0.15)


@pytest.mark.parametrize("offset", [(0, 0), (3, -2), (26, 37)])
def test_an_orchard_does_not_fool_the_search(offset):
    _, _, truth = ground(256)
    rows, columns = np.indices(truth.shape[1:]) * (2 * np.pi / 16)
    trees = (np.cos(rows) + np.cos(columns) > 0.7) * np.float32([[[-1]], [[-0.6]], [[-1]], [[2]]])
    truth = (truth + 6 * truth.std() * trees + 30_000).astype("float32")
    pan = displaced(truth[:3].mean(0, keepdims=True), *offset)
    shift = measured(pan, corner_aligned(truth, truth[:, ::4, ::4]).downsample(truth)).warp.offset
    assert shift == pytest.approx(np.negative(offset), abs=0.3)


@pytest.mark.parametrize("kind", ["tilt", "hills"])
def test_a_displacement_field_is_followed_with_no_seams(sharpener, kind):
    pan, ms, truth = ground()
    rows, columns = np.indices(pan.shape[1:])
    displacement = rows / 60 if kind == "tilt" else 3 * np.sin(rows / 70) * np.cos(columns / 80)
    moved, inner = displaced(pan, 1, 2 + displacement), np.s_[:, 24:-24, 24:-24]
    result = sharpener(moved, ms)
    assert psnr(result[inner], truth[inner]) > psnr(sharpener(pan, ms)[inner], truth[inner]) - 2
    assert psnr(result[inner], truth[inner]) > psnr(sharpener(moved, ms, align="none")[inner], truth[inner]) + 3
    assert psnr(sharpener(moved, ms, tile=96), result) > 55


def test_small_jitter_is_left_alone():
    pan, ms, _ = ground()
    rows, columns = np.indices(pan.shape[1:])
    assert measured(displaced(pan, 0.6 * np.sin(columns / 25), 0.6 * np.cos(rows / 30)), ms).warp.displacement is None


def test_where_the_warp_leaves_no_pan_the_result_is_the_upsampled_ms(sharpener):
    pan, ms, _ = ground(256)
    result = sharpener(displaced(pan, 0, 30), ms)
    assert psnr(result[..., -26:], corner_aligned(pan, ms).upsample(ms)[..., -26:]) > 80


def test_align_pan_keeps_the_pans_position(sharpener):
    pan, ms, truth = ground(256)
    moved_pan, moved_truth = displaced(pan, 5, -7), displaced(truth, 5, -7)
    result, inner = sharpener(moved_pan, ms, align="pan"), np.s_[:, 24:-24, 24:-24]
    assert psnr(result[inner], moved_truth[inner]) > psnr(sharpener(pan, ms)[inner], truth[inner]) - 1


def test_images_of_other_ground_get_a_warning(sharpener):
    pan, ms, _ = ground(256)
    with pytest.warns(InputWarning, match="do not match"):
        sharpener(pan[:, ::-1, ::-1], ms)
