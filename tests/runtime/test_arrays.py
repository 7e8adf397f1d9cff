import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import unips
from tests.support import landsat, make_pair, psnr
from unips.evaluation.classical import mtf_glp_back_projected
from unips.imagery.resample import Axis, Grids
from unips.inference.backends import choose, openvino
from unips.inference.bundle import load_bundle


def corner_aligned(pan, ms):
    return Grids(*(Axis(fine, coarse, fine / coarse) for fine, coarse in zip(pan.shape[1:], ms.shape[1:], strict=True)))


@pytest.fixture(scope="module")
def wald():
    """Real Landsat 8 at reduced resolution: the PAN, the MS and the truth."""
    pan, ms = (image.astype("float32") for image in landsat())
    axis, truth = Axis(400, 192, 2, origin=0.5), ms[:, :192, :192]
    half = Axis(192, 96, 2)
    return Grids(axis, axis).shrink(pan[:, :400, :400]), Grids(half, half).reduce(truth), truth


def test_the_shipped_model_beats_the_best_classical_method(sharpener, wald):
    pan, ms, truth = wald
    result = unips.sharpen(pan[0], ms)
    assert (result.shape, result.dtype) == (truth.shape, np.float32)
    assert psnr(result, truth) > psnr(mtf_glp_back_projected(pan, ms, corner_aligned(pan, ms)), truth) + 0.5
    assert psnr(corner_aligned(pan, ms).reduce(result), ms) > 50


def test_band_order_and_units_do_not_matter(sharpener, wald):
    pan, ms, _ = wald
    order, gains = [3, 0, 6, 2, 5, 1, 4], np.linspace(1e-5, 3e-5, 7)[:, None, None]
    expected = sharpener(pan, ms)
    assert psnr(sharpener(pan, ms[order]), expected[order]) > 80
    assert psnr((sharpener(7 * pan - 900, ms * gains - 0.1) + 0.1) / gains, expected) > 80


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


def test_back_ends_agree_and_threads_may_share_a_sharpener(sharpener):
    pairs = [make_pair(seed=seed)[:2] for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda pair: sharpener(*pair, 2), pairs))
    for pair, result in zip(pairs, results, strict=True):
        assert psnr(result, unips.sharpen(*pair, 2, backend="onnxruntime")) > 90


@pytest.mark.parametrize("shift", [(0.6, -0.3), (-8, 5.5), (0, 9)])
def test_alignment_recovers_a_shift(sharpener, caplog, shift):
    _, ms, truth = make_pair(192, 192)
    pan = Grids(*(Axis(192, 192, 1, origin=move) for move in shift)).shrink(truth.mean(0, keepdims=True))
    with caplog.at_level("INFO", "unips"):
        aligned = sharpener(pan, ms)
    assert caplog.records[0].args == pytest.approx(shift, abs=0.1)
    inner = np.s_[:, 16:-16, 16:-16]
    assert psnr(aligned[inner], truth[inner]) > psnr(sharpener(pan, ms, align="none")[inner], truth[inner]) + 2


@pytest.mark.parametrize("kind", ["aligned", "flat", "unrelated"])
def test_alignment_leaves_a_pair_alone_unless_it_is_sure(sharpener, kind):
    pan, ms, _ = make_pair(128, 128)
    pan = {"aligned": pan, "flat": np.full_like(pan, 7), "unrelated": make_pair(128, 128, seed=5)[0]}[kind]
    result = sharpener(pan, ms)
    np.testing.assert_array_equal(result, sharpener(pan, ms, align="none"))
    assert np.isfinite(result).all()


def test_the_true_blur_helps(sharpener):
    pan, ms, truth = make_pair()
    grids = corner_aligned(pan, ms)
    ms = Grids(grids.rows, grids.columns, (0.34, 0.32, 0.30, 0.22)).reduce(truth)
    told = sharpener(pan, ms, sensor="QuickBird")
    np.testing.assert_array_equal(told, sharpener(pan, ms, mtf="0.34,0.32,0.30,0.22"))
    assert psnr(told, truth) > psnr(sharpener(pan, ms), truth)


@pytest.mark.parametrize(
    ("height", "width", "bands", "ratio"),
    [(12, 20, 3, 4), (4, 4, 2, 4), (97, 61, 1, 3), (100, 80, 5, 2.5), (96, 96, 17, 6), (192, 192, 4, 12)],
)
def test_any_size_ratio_and_band_count_is_sharpened(sharpener, height, width, bands, ratio):
    pan, ms, truth = make_pair(height, width, bands, ratio)
    cubic = Grids(*(Axis(f, c, ratio) for f, c in zip(pan.shape[1:], ms.shape[1:], strict=True))).enlarge(ms)
    assert psnr(sharpener(pan, ms), truth) > psnr(cubic, truth) + (2 if height > 4 else -1)


@pytest.mark.parametrize("value", [0, 1234.5])
def test_a_constant_band_stays_constant_and_harms_no_other(sharpener, value):
    pan, ms, truth = make_pair()
    result = sharpener(pan, np.concatenate([ms, np.full_like(ms[:1], value)]))
    assert (result[-1] == value).all()
    assert psnr(result[:-1], truth) > psnr(sharpener(pan, ms), truth) - 0.2
    assert (sharpener(np.ones_like(pan), np.full_like(ms, 5)) == 5).all()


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


def test_bf16_is_the_default_only_where_the_cpu_has_it_and_there_is_no_compiler(monkeypatch):
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: True)
    assert (choose(load_bundle()).precision, choose(load_bundle(), precision="bf16").backend) == ("fp32", "openvino")
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: "no compiler")
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: False)
    assert choose(load_bundle()).precision == "fp32"
    with pytest.raises(unips.UnipsError, match="no bf16"):
        choose(load_bundle(), precision="bf16")
    monkeypatch.setattr("unips.inference.backends.has_bf16", lambda: True)
    bundle = load_bundle()
    for approved, expected in ((True, "bf16"), (False, "fp32")):
        bundle.manifest["bf16_by_default"] = approved
        assert choose(bundle).precision == expected


@pytest.mark.skipif(not openvino.has_bf16(), reason="this CPU has no bf16 instructions")
def test_bf16_costs_next_to_nothing(sharpener, wald):
    pan, ms, truth = wald
    assert psnr(unips.sharpen(pan, ms, precision="bf16"), truth) > psnr(sharpener(pan, ms), truth) - 0.05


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


def test_sensor_noise_is_not_sharpened(sharpener, wald, monkeypatch):
    pan, ms, truth = wald
    noisy = ms + np.random.default_rng(0).normal(size=ms.shape) * 0.1 * ms.std((1, 2), keepdims=True)
    held_back = [psnr(sharpener(pan, image), truth) for image in (ms, noisy)]
    monkeypatch.setattr("unips.fusion.fuse.denoise", lambda window, *_: window)
    amplified = [psnr(sharpener(pan, image), truth) for image in (ms, noisy)]
    assert held_back[0] > amplified[0] - 0.1
    assert held_back[1] > amplified[1] + 2
