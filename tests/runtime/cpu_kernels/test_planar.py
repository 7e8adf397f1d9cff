"""The kernels around the network, each against its definition in NumPy."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.released.golden import CASES, sampled_result
from unips.cpu_kernels import planar
from unips.cpu_kernels.library import COMPILED, library, load_from_source
from unips.fusion.floor import keep_above_black
from unips.fusion.inputs.injection import Correction, Injection
from unips.fusion.inputs.network_inputs import network_inputs
from unips.fusion.registration import blocks
from unips.fusion.registration.matching import Patch
from unips.fusion.shadows import local_power, steady_shadows
from unips.fusion.statistics.haze import Haze
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Sample, fit_radiometry
from unips.imagery.geometry.warp import remap
from unips.imagery.nodata.gap_filling import dilate, fill_gaps
from unips.jobs.output.encoding import Encoding
from unips.resampling.axis import Axis
from unips.resampling.filters import blurring, laplacian
from unips.resampling.grids import Grids

# The bands, the PAN's rows and columns, and the ratio. The sizes fall on and beside the kernels' strips and panels.
SHAPES = [
    (1, 2, 2, 2),
    (2, 4, 70, 4),
    (3, 61, 5, 2.5),
    (4, 48, 64, 2),
    (7, 97, 113, 1.5),
    (16, 131, 50, 8),
    (21, 40, 37, 2),
]


@pytest.fixture(params=[None] if COMPILED.is_dir() else [4, 8, 16], ids=lambda size: f"vectors of {size}")
def both(request, monkeypatch):
    """Calls a function with the kernels, and then with none."""
    kernels = load_from_source(f"-DVECTOR_SIZE={request.param}") if request.param else library()

    def call(function):
        results = []
        for loaded in (kernels, "there are no kernels"):
            monkeypatch.setattr(planar, "library", lambda loaded=loaded: loaded)
            results.append(function())
        return results

    return call


def assert_close(result, expected, share=3e-6):
    assert result.dtype == expected.dtype
    np.testing.assert_allclose(result, expected, rtol=0, atol=share * np.nanmax(np.abs(expected)))


def random_pair(bands, height, width, ratio):
    """Noise, whose every pixel matters, on grids with an offset and a blur for each band."""
    rng = np.random.default_rng([bands, height, width])
    axes = (Axis(size, int(size / ratio), ratio, rng.random()) for size in (height, width))
    grids = Grids(*axes, tuple(rng.uniform(0.05, 0.6, bands)))
    pan, ms = rng.random((1, height, width), np.float32), rng.random((bands, grids.rows.coarse, grids.columns.coarse))
    return pan, ms.astype(np.float32) + 4 * grids.for_pan().downsample(pan) - 1.5, grids


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_filter(both, shape):
    pan, ms, grids = random_pair(*shape)
    fine = (pan * ms[:, :1, :1])[:, ::-1]
    assert_close(*both(lambda: grids.downsample(fine)))
    for method in (grids.upsample, grids.upsample_linear, grids.upsample_deconvolved, blurring(ms, 2.4)):
        assert_close(*both(lambda method=method: method(ms)))

    def added(step):
        total = fine.copy()[:, ::step]
        grids.upsample.add_to(total, ms)
        return total

    assert_close(*both(lambda: added(1)))
    assert_close(*both(lambda: added(-1)))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_remapping_up_to_and_past_the_edges(both, shape):
    image = random_pair(*shape)[1]
    grid = np.indices(image.shape[1:]) + np.random.default_rng(0).normal(0, 3, (2, *image.shape[1:]))
    assert_close(*both(lambda: remap(image, *grid.astype(np.float32))))


def test_a_wrong_shape_never_reaches_a_filter():
    _, ms, grids = random_pair(4, 48, 64, 2)
    for image in (ms[:3], ms[:1], ms[:, 1:], ms[..., 1:]):
        with pytest.raises(ValueError, match=r"shape|bands"):
            grids.upsample_deconvolved(image)


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
def test_the_repair_the_networks_inputs_and_the_injection(both, shape):
    (pan, ms, grids), rng = random_pair(*shape), np.random.default_rng(0)
    downsampled = grids.for_pan().downsample(pan)
    radiometry = fit_radiometry([Sample(ms, downsampled, np.ones(ms.shape[1:], bool))])
    trust = rng.random(downsampled.shape, np.float32)
    ours, injection = both(lambda: Injection.of(ms, pan, downsampled, grids, radiometry, Agreement(), trust))
    assert np.abs(injection.repaired - ms).max() > 0.01
    for name in ("repaired", "coarse_gains", "detail"):
        assert_close(getattr(ours, name), getattr(injection, name), 2e-5)

    injection = replace(injection, coarse_gains=300 * injection.coarse_gains)  # so that some are clamped
    ours, inputs = both(lambda: network_inputs(3, injection))
    for name in ("ms", "scale"):
        assert_close(getattr(ours, name), getattr(inputs, name), 2e-5)
    for layers in zip(ours.conditioning, inputs.conditioning, strict=True):
        assert_close(*layers, 2e-5)

    assert_close(*both(injection.fused))
    correction = Correction(300 * rng.standard_normal(inputs.ms.shape, np.float32)[:, ::-1], inputs.scale, 0.3)
    assert_close(*both(lambda: injection.fused(correction)))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_the_floor(both, shape):
    pan, ms, grids = random_pair(*shape)
    before = np.random.default_rng(0).normal(-0.1, 0.1, (len(ms), *pan.shape[1:])).astype(np.float32)
    black_levels = np.resize(np.float32([0, 0.3, np.nan]), len(ms))

    def floored():
        fused = before.copy()
        keep_above_black(fused, np.abs(ms), pan - 0.1, grids.for_pan().downsample(pan) - 0.1, grids, black_levels)
        return fused

    result, expected = both(floored)
    assert (expected != before).any()
    assert_close(result, expected)


@pytest.mark.parametrize("shape", SHAPES[1:], ids=str)
def test_the_shadows(both, shape):
    pan, ms, grids = random_pair(*shape)
    before = np.random.default_rng(0).normal(0.3, 0.5, (len(ms), *pan.shape[1:])).astype(np.float32)
    haze = Haze(np.resize(np.float32([0, 0.3, -1]), len(ms)), np.resize(np.float32([1, 2, 0.5, 0]), len(ms)))

    def steadied():
        fused = before.copy()
        steady_shadows(fused, ms, local_power(ms), grids, haze)
        return fused

    result, expected = both(steadied)
    assert (expected[0] != before[0]).any()
    np.testing.assert_array_equal(result[3::4], before[3::4])
    assert_close(result, expected, 2e-5)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16"])
def test_rounding_is_exactly_the_same(both, dtype):
    limits = np.iinfo(dtype)
    values = [base + step / 4 for base in (limits.min, 0, 7, limits.max) for step in range(-8, 9)]
    image = np.resize(np.float32([*values, np.nan, np.inf, -np.inf, 1e20, -1e20]), (2, 9, 43))[:, 1:, 3:]
    for nodata in (None, limits.min, 0, 7, limits.max):
        result, expected = both(lambda nodata=nodata: Encoding(np.dtype(dtype), nodata)(image))
        np.testing.assert_array_equal(result, expected, strict=True)


@pytest.mark.parametrize("case", CASES)
def test_real_imagery_gets_the_same_pixels_with_no_kernels(sharpener, case, monkeypatch):
    result = sampled_result(case, sharpener)
    monkeypatch.setattr(planar, "library", lambda: "there are no kernels")
    assert_close(result, sampled_result(case, sharpener), 1e-4)


@pytest.mark.parametrize(("bands", "height", "width", "ratio"), SHAPES)
def test_masks_gaps_and_the_laplacian(both, bands, height, width, ratio):
    random = np.random.default_rng(height)
    image, valid = (
        random.normal(100, 30, (bands, height, width)).astype("f4"),
        random.random((bands, height, width)) > 0.1,
    )
    valid[:, height // 3 :, width // 2 :], valid[-1, :2] = False, False
    for radius in (1, 3, 24):
        np.testing.assert_array_equal(*both(lambda radius=radius: dilate(~valid, radius)))
        np.testing.assert_allclose(
            *both(lambda radius=radius: fill_gaps(image, valid, radius, image[:, :1, :1])), atol=1e-3
        )
    np.testing.assert_allclose(*both(lambda: laplacian(image)), atol=1e-4)


@pytest.mark.parametrize(("bands", "height", "width", "ratio"), SHAPES)
def test_the_loops_of_co_registration(both, bands, height, width, ratio):
    random, grids = (
        np.random.default_rng(width),
        Grids(*(Axis(n, max(round(n / ratio), 1), ratio, 0.3) for n in (height, width))),
    )
    pan, ms = (
        random.normal(500, 90, shape).astype("f4")
        for shape in ((1, height, width), (bands, grids.rows.coarse, grids.columns.coarse))
    )

    def patch():
        return Patch(ms, pan, grids, np.ones(ms.shape[1:], bool))

    for offset, sigma, detail in (((0, 0), 0.15, 0), ((-2.3, 0.6), 0.5, 1.5), ((40, -17), 0.98, 1)):
        sensed = both(partial(lambda *given: patch().downsampled_pan(*given), np.array(offset, float), sigma, detail))
        np.testing.assert_allclose(*sensed, atol=2e-3)
    if len(patterns := blocks.unit_length(blocks.to_blocks(ms - 500))):
        weights = random.random((len(patterns), 1, 36), "f4")
        fits = both(lambda: blocks.squared_correlations(patch(), np.array([0.5, -1]), patterns, weights))
        np.testing.assert_allclose(*fits, atol=1e-4)


@pytest.mark.parametrize("bands", [1, 2, 7, 8])
def test_principal_axes(both, bands):
    pixels = np.random.default_rng(bands).normal(size=(21, bands, 36)) * np.geomspace(1e-9, 1e9, 21)[:, None, None]
    pixels[0], pixels[1, -1] = 0, pixels[1, 0]  # One block is flat, and one has a band twice.
    moments = pixels @ pixels.swapaxes(1, 2)
    for powers, axes in both(lambda: blocks.principal_axes(pixels)):
        assert (np.diff(powers) >= 0).all()
        assert (np.abs(axes * powers[:, None] @ axes.swapaxes(1, 2) - moments) <= 1e-5 * powers[:, -1:, None]).all()
        np.testing.assert_allclose(axes @ axes.swapaxes(1, 2), np.broadcast_to(np.eye(bands), axes.shape), atol=1e-5)
