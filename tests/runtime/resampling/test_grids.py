"""Properties of up- and downsampling that hold for any size, ratio and origin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unips.resampling.axis import Axis
from unips.resampling.filters import SHIFT_LOBES, shift_matrix
from unips.resampling.grids import Grids

RATIOS = st.sampled_from([2.0, 3.0, 4.0, 6.0]) | st.floats(1.5, 8)
GAINS = st.floats(0.1, 0.5)
UPSAMPLERS = ("upsample", "upsample_linear", "upsample_deconvolved")


@st.composite
def axes(draw, shortest=1):
    """An MS that covers the PAN to within one of its own pixels."""
    coarse, ratio = draw(st.integers(shortest, shortest + 20)), draw(RATIOS)
    return Axis(round(coarse * ratio), coarse, ratio, origin=ratio * draw(st.floats(-0.5, 0.5)))


def grids(shortest=1):
    return st.builds(Grids, axes(shortest), axes(shortest), st.tuples(GAINS))


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def ramp(rows, columns):
    return np.add.outer(rows, -2 * columns)[None].astype(np.float32)


@given(grids(), st.floats(-1e4, 1e4))
def test_a_constant_image_stays_constant(grids, level):
    pan = np.full((1, grids.rows.fine, grids.columns.fine), level, np.float32)
    ms = np.full((1, grids.rows.coarse, grids.columns.coarse), level, np.float32)
    for result in (grids.downsample(pan), grids.downsample_cubic(pan), *(getattr(grids, up)(ms) for up in UPSAMPLERS)):
        np.testing.assert_allclose(result, level, rtol=1e-5, atol=1e-6)


@given(grids(shortest=30))
def test_resampling_moves_nothing(grids):
    """A ramp whose value is its position keeps that value on the other grid, away from the edges."""
    rows, columns = grids.rows, grids.columns
    fine, coarse = ramp(np.arange(rows.fine), np.arange(columns.fine)), ramp(rows.centres(), columns.centres())
    np.testing.assert_allclose(grids.downsample(fine)[:, 5:-5, 5:-5], coarse[:, 5:-5, 5:-5], atol=0.01)
    top, left = round(10 * rows.ratio), round(10 * columns.ratio)
    inner = np.s_[:, top:-top, left:-left]
    for upsampler in UPSAMPLERS:
        np.testing.assert_allclose(getattr(grids, upsampler)(coarse)[inner], fine[inner], atol=0.02)


@given(st.floats(3, 8), GAINS)
def test_downsampling_has_the_stated_gain_at_nyquist(ratio, gain):
    axis = Axis(round(20 * ratio), 20, ratio)
    wave = np.cos(np.pi * axis.positions()).astype(np.float32)
    result = Grids(Axis(4, 1, 4), axis, (gain,)).downsample(np.tile(wave, (1, 4, 1)))
    assert np.abs(result[0, 0, 5:-5]) == pytest.approx(gain, abs=0.002)


@given(grids(shortest=8))
def test_deconvolving_brings_a_round_trip_closer_than_the_cubic_does(grids):
    ms = noise(1, grids.rows.coarse, grids.columns.coarse)
    cubic, deconvolved = (grids.downsample(up(ms)) - ms for up in (grids.upsample, grids.upsample_deconvolved))
    assert np.linalg.norm(deconvolved) < np.linalg.norm(cubic)


@given(grids())
def test_linear_upsampling_never_overshoots(grids):
    ms = noise(1, grids.rows.coarse, grids.columns.coarse)
    result = grids.upsample_linear(ms)
    assert ms.min() - 1e-5 <= result.min() and result.max() <= ms.max() + 1e-5


@given(axes(), axes(), st.lists(GAINS, min_size=2, max_size=4))
def test_each_band_is_filtered_with_its_own_gain(rows, columns, gains):
    image = noise(len(gains), rows.fine, columns.fine)
    apart = [Grids(rows, columns, (gain,)).downsample(band[None])[0] for band, gain in zip(image, gains, strict=True)]
    np.testing.assert_allclose(Grids(rows, columns, tuple(gains)).downsample(image), apart, atol=1e-5)


@given(axes(shortest=2), st.data())
def test_a_crop_keeps_every_pixel_in_its_place(axis, data):
    start = data.draw(st.integers(0, axis.fine - 1))
    span = slice(start, data.draw(st.integers(start + 1, axis.fine)))
    cropped, ms_span = axis.crop(span)
    np.testing.assert_allclose(cropped.centres() + start, axis.centres()[ms_span], atol=1e-6)
    needed = axis.nearest()[span][np.abs(axis.positions()[span] - (axis.coarse - 1) / 2) < axis.coarse / 2]
    assert set(needed) <= set(range(ms_span.start, ms_span.stop))


@given(st.floats(0, 1), st.floats(0, 0.4))
def test_a_sub_pixel_shift_keeps_detail_up_to_four_fifths_of_nyquist(fraction, frequency):
    first, count = SHIFT_LOBES + fraction, 16
    wave = np.cos(2 * np.pi * frequency * np.arange(64), dtype=np.float32)
    shifted = shift_matrix(first, count, len(wave)).horizontally(wave[None, None])[0, 0]
    np.testing.assert_allclose(shifted, np.cos(2 * np.pi * frequency * (first + np.arange(count))), atol=0.01)
