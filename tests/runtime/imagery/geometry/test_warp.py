"""Warping an image by a displacement field."""

import numpy as np
import pytest

from unips.cpu_kernels import planar
from unips.imagery.geometry.warp import remap, sample_at


@pytest.mark.parametrize("seed", range(5))
def test_remapping_follows_lanczos_up_to_half_the_nyquist_frequency(seed):
    rng = np.random.default_rng(seed)
    rows, columns = np.mgrid[:90, :100].astype("float32")
    angle = rng.uniform(0, np.pi)
    wave = np.cos(np.pi / 2 * (np.cos(angle) * rows + np.sin(angle) * columns))[None].astype("float32")
    down, right = rng.uniform(-3, 3, 2).astype("float32")
    places = rows + down * np.sin(columns / 20), columns + right * np.cos(rows / 15)
    assert np.abs(remap(wave, *places) - sample_at(wave, *places))[:, 10:-10, 10:-10].max() < 0.015


def test_remapping_keeps_a_constant_band_exactly():
    rows, columns = np.mgrid[:40, :50].astype("float32")
    flat = np.full((1, 40, 50), 1234.5, "float32")
    np.testing.assert_array_equal(remap(flat, rows + 0.37, columns - 2.6), flat)


@pytest.mark.parametrize("size", [20, 32, 33, 150])
def test_the_kernel_remaps_as_numpy_does_up_to_the_edges(size, monkeypatch):
    rng = np.random.default_rng(size)
    image = rng.random((2, size, size + 1), np.float32)
    places = np.indices(image.shape[1:], np.float32) + rng.uniform(-2, 2, image.shape).astype(np.float32)
    in_kernel = remap(image, *places)
    monkeypatch.setattr(planar, "has_kernels", lambda: False)
    np.testing.assert_allclose(in_kernel, remap(image, *places), atol=1e-5)
