"""The public API, on arrays."""

import inspect
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray

import unips
from tests.support import make_pair, psnr
from unips import keywords
from unips.options import FileOptions, Options


def test_back_ends_agree_and_threads_may_share_a_sharpener(sharpener):
    pairs = [make_pair(seed=seed)[:2] for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda pair: sharpener(*pair, 2), pairs))
    for pair, result in zip(pairs, results, strict=True):
        assert psnr(result, unips.sharpen(*pair, 2, backend="onnxruntime")) > 90


def test_gaps_in_arrays_stay_where_they_are(sharpener):
    pan, ms, _ = make_pair()
    ms[1, 3, 3], ms[3], pan[0, 50, 60] = np.nan, np.nan, np.inf
    expected = np.zeros((4, 96, 128), bool)
    expected[1, 12:16, 12:16] = expected[3] = expected[:, 50, 60] = True
    np.testing.assert_array_equal(np.isnan(sharpener(pan, ms)), expected)
    masked = np.ma.array(np.nan_to_num(ms), mask=np.isnan(ms))
    np.testing.assert_array_equal(sharpener(pan, masked), sharpener(pan, ms))


@pytest.mark.parametrize(
    ("pan", "ms", "options", "message"),
    [
        ((4, 8, 8), (1, 32, 32), {}, "swapped"),
        ((8, 8), (32, 32), {}, "swapped"),
        ((32, 32), (4, 32, 32), {}, "ratio must be"),
        ((256, 256), (64, 64, 4), {}, "bands must come first"),
        ((64, 64), (16, 16, 8), {}, "MS has shape .* bands must come first"),
        ((64, 64, 1), (16, 16, 3), {}, "MS has shape .* bands must come first"),
        ((64, 64, 1), (3, 16, 16), {}, "PAN has shape .* bands must come first"),
        ((64, 64), (4, 16, 32), {}, "different proportions"),
        ((32, 32), (0, 8, 8), {}, "empty"),
        ((32, 32), (513, 8, 8), {}, "limit is 512"),
        ((1, 1, 32, 32), (4, 8, 8), {}, "shape"),
        ((32, 32), (4, 8, 8), {"steps": 0}, "steps"),
        ((32, 32), (4, 8, 8), {"steps": 2.5}, "steps"),
        ((32, 32), (4, 8, 8), {"guidance": float("nan")}, "guidance"),
        ((32, 32), (4, 8, 8), {"reuse": "yes"}, "reuse"),
        ((32, 32), (4, 8, 8), {"reuse": True, "guidance": 1}, "only one"),
        ((32, 32), (4, 8, 8), {"sensor": "hubble"}, "quickbird"),
        ((32, 32), (4, 8, 8), {"sensor": "wv3"}, "8 gains"),
        ((32, 32), (4, 8, 8), {"mtf": 1}, "mtf"),
        ((32, 32), (4, 8, 8), {"bands": [5]}, "bands 1 to 4"),
        ((32, 32), (4, 8, 8), {"nodata": 1}, "no valid pixel"),
        ((32, 32), (4, 8, 8), {"backend": "onnxruntime", "precision": "bf16"}, "not bf16"),
        ((32, 32), (4, 8, 8), {"backend": "tpu"}, "openvino"),
    ],
)
def test_bad_input_names_its_cause(pan, ms, options, message):
    with pytest.raises(unips.UnipsError, match=message):
        unips.sharpen(np.ones(pan), np.ones(ms), **options)


def test_guided_sharpening_loads_no_torch_and_opens_no_connection():
    script = """
import inspect
import sys
import threading
import weakref
sys.modules["torch"] = sys.modules["onnx"] = None
events = []
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and events.append(event))
import numpy as np, unips
rng = np.random.default_rng(0)
for backend in ("native", "openvino", "onnxruntime"):
    assert np.isfinite(unips.sharpen(rng.random((32, 32)), rng.random((3, 8, 8)), 2, 1.0, backend=backend)).all()
assert not events and sys.modules["openvino_telemetry"] is None
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_closing_ends_the_threads_and_frees_the_model():
    pan, ms, _ = make_pair()
    before = set(threading.enumerate())
    with unips.Sharpener(threads=7) as sharpener:  # No other test holds a model with this many threads.
        sharpener(pan, ms, tile=32)
        backend = weakref.ref(sharpener._resources.network.backend)
        assert set(threading.enumerate()) > before
    assert set(threading.enumerate()) <= before
    assert backend() is None
    sharpener.close()
    with pytest.raises(unips.UnipsError, match="has been closed"):
        sharpener(pan, ms)


def test_closing_one_sharpener_spares_another_and_a_lazy_result():
    pan, ms, _ = make_pair()
    with unips.Sharpener(precision="fp32", threads=1) as other:
        with unips.Sharpener(precision="fp32", threads=1) as closed:
            lazy = closed(*(xarray.DataArray(image, dims=("band", "y", "x")).chunk() for image in (pan, ms)))
        expected = other(pan, ms)
    np.testing.assert_array_equal(lazy.compute(), expected)


def test_the_typed_keywords_are_those_that_the_api_takes():
    def parameters(function):
        return set(inspect.signature(function).parameters)

    assert set(keywords.ModelKeywords.__annotations__) == parameters(unips.Sharpener)
    assert set(keywords.FusionKeywords.__annotations__) == parameters(Options) - {"steps", "guidance"}
    assert set(keywords.FileKeywords.__annotations__) == parameters(FileOptions)


def test_a_warning_about_the_input_can_be_filtered_by_its_public_name(sharpener):
    with pytest.warns(unips.InputWarning, match="do not match"):
        sharpener(make_pair(256, 256, seed=1)[0], make_pair(256, 256, seed=2)[1])
