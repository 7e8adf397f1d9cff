"""Clouds and waves move between the two exposures, and must not take the ground with them."""

import warnings

import numpy as np
import pytest
from scipy import ndimage

from tests.support import corner_aligned, landsat, psnr
from unips.errors import InputWarning
from unips.fusion.statistics.first_pass import measure_scene
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.scene import Scene
from unips.imagery.sources import ArraySource
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids


def land(side):
    """Blue, green, red and infrared of clear farmland and forest, mirrored to fill a square."""
    clear = landsat()[1][1:5, 490:600, 40:420].astype("float32")
    clear = 100 + (clear - clear.min((1, 2), keepdims=True)) / 10
    return np.pad(clear, ((0, 0), (0, side), (0, side)), "symmetric")[:, :side, :side]


def shifted(image, offset):
    return ndimage.shift(image, (0, *offset), order=3, mode="reflect")


def texture(side, sigma, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(side, side)), sigma, mode="wrap")
    return field[None] / field.std()


def as_sensed(truth, later, offset=(0, 0)):
    """The MS of the `truth`, and the PAN of the scene a moment `later`, misregistered by `offset`."""
    pan, ms = later[:3].mean(0, keepdims=True), corner_aligned(truth, truth[:, ::4, ::4]).downsample(truth)
    rng, pan = np.random.default_rng(0), shifted(pan, offset) if any(offset) else pan
    return [(image + rng.normal(0, 1, image.shape)).astype("float32") for image in (pan, ms)]


def under_clouds(share, parallax, side=384):
    """A scene at two moments, and its clear ground."""
    field = texture(side, 24, 1) + 0.25 * texture(side, 5, 2)
    cover = ((field - np.quantile(field, 1 - share)) / 0.4).clip(0, 1)
    tops = 1800 + 150 * texture(side, 8, 3) + 50 * texture(side, 1.5, 4)
    later = shifted(cover, parallax).clip(0, 1)
    now, then = land(side) * (1 - cover) + cover * tops, land(side) * (1 - later) + later * shifted(tops, parallax)
    return now.astype("float32"), then, ndimage.binary_erosion(cover[0] == 0, iterations=12)


def in_a_swell(island, side, seconds=0.2, corner=0):
    """A scene of 30 m waves in 0.5 m pixels at two moments, and the inside of its island."""
    down, across = np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij")
    frequency = np.hypot(down, across) + 1e-9
    spectrum = np.exp(-(np.log(60 * frequency) ** 2)) * ((0.6 * across - 0.8 * down) / frequency).clip(0) ** 4
    spectrum = spectrum * np.exp(2j * np.pi * np.random.default_rng(0).random((side, side)))
    moments, dry = [], np.zeros((side, side), bool)
    for time in (0, seconds):
        waves = np.fft.ifft2(spectrum * np.exp(-1j * time * np.sqrt(9.81 * 4 * np.pi * frequency))).real
        moments.append((np.array([210, 190, 90, 50])[:, None, None] + 12 * waves / waves.std()).astype("float32"))
        moments[-1][:, corner : corner + island, corner : corner + island] = land(island)
    dry[corner + 16 : corner + island - 16, corner + 16 : corner + island - 16] = True
    return *moments, dry


def measured(pan, ms):
    return measure_scene(scene_from_arrays(pan, ms, Options()), Options())[0]


def movement(warp, shape):
    """[2,H,W]: how far each PAN pixel is moved."""
    field = warp.displacement.at(*(np.arange(float(n)) for n in shape)) if warp.displacement else np.zeros((2, *shape))
    return field + np.array(warp.offset)[:, None, None]


SCENES = {
    "scattered cloud": lambda: under_clouds(0.25, (-3, 2)),
    "broken cloud": lambda: under_clouds(0.6, (4, 0)),
    "low cloud": lambda: under_clouds(0.5, (1, -1)),
    "high cloud": lambda: under_clouds(0.6, (-6, 15)),
    "an island": lambda: in_a_swell(144, 640, corner=170),
    "a coast": lambda: in_a_swell(256, 384, seconds=0.4),
}


@pytest.mark.parametrize("offset", [(0, 0), (2.5, -3)])
@pytest.mark.parametrize("kind", SCENES)
def test_the_offset_is_the_grounds(kind, offset):
    now, later, ground = SCENES[kind]()
    alignment = measured(*as_sensed(now, later, offset))
    errors = np.hypot(*(movement(alignment.warp, ground.shape)[:, ground] + np.array(offset)[:, None]))
    assert errors.max() <= (0.3 if any(offset) else 0)
    assert alignment.has_motion


@pytest.mark.parametrize("kind", ["broken cloud", "an island"])
def test_still_ground_is_no_worse_than_with_no_alignment(sharpener, kind):
    now, later, ground = SCENES[kind]()
    aligned, untouched = (sharpener(*as_sensed(now, later), align=mode)[:, ground] for mode in ("auto", "none"))
    assert psnr(aligned, now[:, ground]) > psnr(untouched, now[:, ground]) - 0.01


def test_an_island_that_the_sample_misses_is_found(monkeypatch):
    monkeypatch.setattr("unips.fusion.statistics.first_pass.MOST_WINDOWS", 3)
    pan, ms = as_sensed(*in_a_swell(160, 1024)[:2])
    alignment, sampled = measure_scene(scene_from_arrays(pan, ms, Options()), Options())
    assert all(rows.start or columns.start for (rows, columns), _ in sampled)
    assert not alignment.warp


def test_a_tilt_is_followed_beside_the_sea():
    now, later, ground = in_a_swell(384, 512)
    rows, columns = np.indices(ground.shape)
    later = np.stack(
        [ndimage.map_coordinates(band, (rows, columns - 1 - rows / 100), mode="reflect") for band in later]
    )
    down, right = movement(measured(*as_sensed(now, later)).warp, ground.shape)
    assert np.hypot(down, right + 1 + rows / 100)[ground].max() < 0.4


def test_real_cloud_leaves_the_ground_in_place():
    """Landsat's cloud has a parallax of over a PAN pixel, whose sign changes from one detector to the next."""
    pan, ms = (ArraySource(image) for image in landsat())
    grids = Grids(*(Axis(fine, coarse, 2, 0.5) for fine, coarse in zip(pan.shape[1:], ms.shape[1:], strict=True)))
    alignment = measure_scene(Scene(pan, ms, grids), Options())[0]
    assert not alignment.warp and not alignment.bands_apart


def test_aligned_ground_is_held_even_if_what_moves_looks_the_same():
    truth = land(384)
    later = np.concatenate([truth[..., :120], shifted(truth, (3, -2))[..., 120:]], 2)
    down, right = movement(measured(*as_sensed(truth, later)).warp, truth.shape[1:])
    still = np.hypot(down, right)[:, :96]
    assert still.mean() < 0.01 and still.max() < 0.25  # a node with no texture of its own follows its neighbours
    assert np.median(np.hypot(down + 3, right - 2)[:, 170:]) < 0.3


def with_bands_at(offsets):
    truth = land(256)
    moved = np.concatenate([shifted(band[None], offset) for band, offset in zip(truth, offsets, strict=True)])
    return as_sensed(moved, truth)


@pytest.mark.parametrize(
    ("offsets", "words"),
    [
        ([(3, 4), (-5, -2), (0, 0), (1, -1)], r"bands 1 and 2 show the same features 2\.[456] MS pixels apart"),
        ([(0, 0), (0, 0), (0, 0), (0, 3)], r"and 4 show the same features 0\.[78] MS"),
        ([(0, 0), (0, 0), (24, 0), (0, 0)], r"3 .*the same features (5\.9|6\.[01]) MS"),
    ],
)
def test_bands_that_lie_apart_get_a_warning(sharpener, offsets, words):
    with pytest.warns(InputWarning, match=words):
        sharpener(*with_bands_at(offsets))


def test_bands_that_share_an_offset_get_none(sharpener):
    with warnings.catch_warnings(action="error", category=InputWarning):
        sharpener(*with_bands_at([(3, -6)] * 4))
