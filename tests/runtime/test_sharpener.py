"""The public API, on arrays."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import unips
from tests.support import make_pair, psnr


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
import sys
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
