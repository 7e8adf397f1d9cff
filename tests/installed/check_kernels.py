"""The kernels that a wheel carries. These run in an installed unips, from `test_wheel.py` and `run.sh`."""

import ctypes
import os
import platform
from pathlib import Path

import numpy as np
import pytest

from tests.released.golden import SHIPPED_PIXELS, sampled_result
from tests.released.test_golden import assert_same_pixels
from tests.support import make_pair, read, write_pair
from unips import Sharpener
from unips.cpu_kernels.compiler import SUFFIX
from unips.cpu_kernels.library import COMPILED, library
from unips.cpu_kernels.pool import Pool
from unips.inference.backends.native.ops import Ops, pack_convolution
from unips.inference.backends.openvino import has_bf16


def runnable_builds():
    """Slowest first, judged by NumPy's own reading of the CPU."""
    from numpy._core._multiarray_umath import __cpu_features__ as has

    if platform.machine().lower() not in ("x86_64", "amd64"):
        return ["baseline"]
    avx512, bf16 = has["AVX512_SKX"], has["AVX512_SKX"] and has_bf16()  # Only OpenVINO knows of the second.
    return ["baseline", *["avx2"] * (has["AVX2"] and has["FMA3"]), *["avx512"] * avx512, *["avx512_bf16"] * bf16]


def test_the_best_build_for_this_cpu_is_loaded_and_runs():
    expected = os.environ.get("UNIPS_EXPECTED_BUILD", runnable_builds()[-1])
    assert Path(library()._name) == COMPILED / f"{expected}{SUFFIX}"
    assert library().has_bf16() == (expected == "avx512_bf16")
    ones = np.ones((16, 16, 3, 3), np.float32)
    result = Ops(library(), Pool(), 2).convolve([], ones[:1], pack_convolution(ones), 3, 1)
    np.testing.assert_allclose(result[0, 0], 16 * np.outer([2, 3, 2], [2, 3, 2]), rtol=1e-5)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("case", ["tiled_files", "guided"])
def test_every_build_gives_the_recorded_pixels(build, case, monkeypatch):
    kernels = ctypes.CDLL(str(COMPILED / f"{build}{SUFFIX}"))
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    monkeypatch.setattr("unips.cpu_kernels.planar.library", lambda: kernels)
    with Sharpener(backend="native", threads=2) as sharpener:
        assert_same_pixels(sampled_result(case, sharpener), np.load(SHIPPED_PIXELS)[case])


def test_the_command_runs_on_the_native_back_end(cli, tmp_path):
    pan, ms, truth = make_pair()
    assert cli("sharpen", *write_pair(tmp_path, pan, ms), tmp_path / "out.tif", "--backend", "native", "-q")[0] == 0
    blocky = ms.repeat(4, 1).repeat(4, 2)
    assert np.std(read(tmp_path / "out.tif") - truth) < np.std(blocky - truth) / 2
