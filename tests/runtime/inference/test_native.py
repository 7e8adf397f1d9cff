"""The native kernels against float64 PyTorch."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn import functional as F

from tests.support import SMALL, TINY, make_pair
from unips import Sharpener, UnipsError
from unips.cpu_kernels.library import load_from_source
from unips.cpu_kernels.pool import Pool
from unips.inference.backends import Choice
from unips.inference.backends.native.ops import Ops, pack_convolution
from unips.inference.bundle import SHIPPED
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips_export.build import write_bundle
from unips_export.verify.cases import Case, psnr, relative_error
from unips_export.verify.parity import LEAST_PSNR
from unips_model.checkpoint import Checkpoint, load_checkpoint
from unips_model.models import random_model
from unips_model.paper.layers import Interaction
from unips_model.variants import VARIANTS


@pytest.fixture(scope="module", params=[4, 8, 16], ids=lambda size: f"vectors of {size}")
def kernels(request):
    """Every width of vector, whichever this CPU has. The compiler splits those that are too wide for it."""
    return load_from_source(f"-DVECTOR_SIZE={request.param}")


@pytest.fixture(scope="module", params=[TINY, replace(SMALL, latent=32, width=16)], ids=["paper", "earlier"])
def paper(request, tmp_path_factory):
    model = random_model(request.param)
    return model, write_bundle(Checkpoint(model), tmp_path_factory.mktemp("paper"))


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


@pytest.mark.parametrize(
    ("side", "stride", "depth"), [(1, 1, 5), (3, 1, 8), (3, 1, 32), (3, 2, 16), (4, 2, 16), (7, 1, 16)]
)
def test_convolutions_of_any_size(kernels, side, stride, depth):
    ops, weight = Ops(kernels, Pool(), 2), normal(48, depth, side, side)
    for height, width in [(1, 1), (2, 3), (5, 101), *np.random.default_rng(side).integers(1, 40, (5, 2)).tolist()]:
        x, other = normal(1, depth, height * stride, width * stride), normal(1, 48, height, width)
        result = ops.convolve([("Add", other, None)], x, pack_convolution(weight, stride), side, stride)
        expected = F.conv2d(torch.tensor(x).double(), torch.tensor(weight).double(), None, stride, (side - 1) // 2)
        assert relative_error(result, expected.numpy() + other) < (1e-4 if side == 7 else 1e-5)  # more points


def rounded(x):
    return torch.tensor(x).bfloat16().double()


@pytest.mark.parametrize(
    ("side", "stride", "depth"), [(1, 1, 2), (1, 1, 50), (1, 1, 160), (1, 1, 162), (3, 1, 8), (3, 2, 48), (4, 2, 3)]
)
@pytest.mark.parametrize("channels", [16, 32, 48, 80])
def test_bf16_rounds_a_products_factors_and_nothing_else(kernels, side, stride, depth, channels):
    ops, weight = Ops(kernels, Pool(), 2), normal(channels, depth, side, side)
    packed = pack_convolution(weight, stride, bf16=True)
    for height, width in [(1, 1), (2, 3), (5, 101), (19, 23)]:
        x, other = normal(1, depth, height * stride, width * stride), normal(1, channels, height, width)
        expected = F.conv2d(rounded(x), rounded(weight), None, stride, (side - 1) // 2).numpy() + other
        results = [ops.convolve([("Add", other, None)], x, packed, side, stride)]
        if stride == 1:
            results.append(ops.copy([("convolve", x, packed), ("Add", other, None)], other))
        if side == 1:
            results.append(ops.copy([("add_projected", x, packed)], other))
        assert max(relative_error(result, expected) for result in results) < 2e-6


def test_bf16_projects_in_place_and_keeps_nan_to_its_own_pixel(kernels):
    x, weight = normal(1, 16, 7, 9), normal(16, 16, 1, 1)
    x.view(np.uint32)[0, 3, 2, 5] = 0x7FFFFFFF  # Rounding this NaN as a number would give zero.
    result = Ops(kernels, Pool(), 1).copy([("project", None, pack_convolution(weight, bf16=True))], x)
    np.testing.assert_allclose(result, F.conv2d(rounded(x), rounded(weight)), atol=1e-5)
    assert np.isnan(result).sum() == 16


@pytest.mark.parametrize("shape", [(16, 5, 3, 3), (16, 16, 3, 3)], ids=["odd depth", "Winograd"])
def test_weights_that_bf16_does_not_suit_stay_in_fp32(shape):
    np.testing.assert_array_equal(pack_convolution(normal(*shape), bf16=True), pack_convolution(normal(*shape)))


@pytest.mark.parametrize("bands", [1, 2, 3, 4, 5])
def test_unshuffling_orders_a_cell_by_position_and_then_by_band(kernels, bands):
    for rows, columns in [(1, 1), (3, 2), (19, 37)]:
        x = normal(1, bands, 2 * rows, 2 * columns)
        expected = np.concatenate([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], 1)
        np.testing.assert_array_equal(Ops(kernels, Pool(), 2).unshuffle(x, 2), expected)


@pytest.mark.parametrize("source", ["joined", "activated", "upsampled", "terms"])
def test_a_convolution_that_works_out_its_input_and_measures_its_result(kernels, source):
    ops, gain, offset, bias = Ops(kernels, Pool(), 2), normal(1, 32, 1, 1), normal(32, 1), normal(32)
    for height, width in [(1, 1), (6, 7), (13, 12), (5, 101), (40, 37)]:
        x, other = np.tanh(normal(2, 1, 32, height, width))
        a, b = torch.tensor(x).double(), torch.tensor(other).double()
        others, image = {
            "joined": ([other[:, :16]], torch.cat([a, b[:, :16]], 1)),
            "activated": (
                [gain, offset.reshape(gain.shape)],
                F.silu(a * torch.tensor(gain) + torch.tensor(offset)[..., None]),
            ),
            "upsampled": ([], F.interpolate(a, scale_factor=2)),
            "terms": ([other], Interaction.terms(a, b)),
        }[source]
        weight, chain = normal(32, image.shape[1], 3, 3), [("Add", bias, None)]
        result, moments = ops.convolve_source(chain, x, pack_convolution(weight), *others, source=source, measure=True)
        expected = F.conv2d(image, torch.tensor(weight).double(), torch.tensor(bias).double(), padding=1).numpy()
        assert relative_error(result, expected) < 2e-5
        assert relative_error(moments, np.mean([expected, expected**2], (1, 3, 4))) < 2e-5


@pytest.mark.parametrize(("link", "function"), [("silu", F.silu), ("gelu", F.gelu), ("Tanh", torch.tanh)])
def test_activations_hold_to_the_extremes_and_let_nan_through(kernels, link, function):
    values = np.concatenate([np.linspace(-12, 12, 16_000), [0, 1e-30, 1e4, -1e4, 1e30, -1e30, 100, np.nan] * 2])
    x = values.astype(np.float32).reshape(1, 16, 7, -1)
    result, expected = Ops(kernels, Pool(), 1).copy([(link, None, None)], x), function(torch.tensor(x).double())
    scale = 1 if link == "Tanh" else np.fmax(np.abs(x), 1)
    np.testing.assert_allclose(result / scale, expected.numpy() / scale, rtol=0, atol=5e-7)


def test_the_interaction_at_its_pole(kernels):
    a, w, weight = 30 * normal(1, 32, 9, 11), np.tanh(30 * normal(1, 32, 11, 9)).swapaxes(2, 3), normal(32, 128, 1, 1)
    u = np.tanh(a.astype(float))
    terms = np.concatenate([u, w, np.exp(u * w), 1 / (1 - 0.99 * u * w)], 1)
    result = Ops(kernels, Pool(), 1).copy([("interaction", w, pack_convolution(weight))], a)
    assert terms.max() > 99
    assert relative_error(result, np.einsum("oi,nihw->nohw", weight[..., 0, 0], terms)) < 2e-5


def test_the_papers_network_is_right_and_the_same_on_any_number_of_threads(kernels, paper, monkeypatch):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    model, bundle = paper
    case = Case.for_model(bundle.info, 2, 3, 56, 40)
    choices = Choice("native", "fp32", 1), Choice("native", "fp32", 3, channels_last=False)
    samplers = [Sampler(bundle.info, choice.open(bundle)) for choice in choices]
    inputs = case.sampler_inputs(samplers[0], 3, 0)
    results = [case.ms + sampler.sample(inputs)[0] for sampler in samplers]
    assert relative_error(results[0], case.through_reference(model, 3)) < 2e-5
    assert relative_error(*results) < 1e-6
    monkeypatch.setattr(samplers[0].backend.other, "load", None)  # the backward pass must be our own
    gradient = case.ms + samplers[0].sample(case.sampler_inputs(samplers[1], 1, 1e9))[0]
    assert relative_error(gradient, case.through_reference(model, 1, 1e9)) < 1e-4


def assert_right_in_bf16(bundle, model, steps, guidance):
    case = Case.for_model(bundle.info, 1, 3, 56, 40)
    samplers = [Sampler(bundle.info, Choice("native", "bf16", threads).open(bundle)) for threads in (1, 3)]
    results = [case.through_bundle(sampler, steps, guidance) for sampler in samplers]
    decibels = psnr(results[0], case.through_reference(model, steps, guidance))
    assert LEAST_PSNR < decibels < 110, decibels  # fp32 would come closer still.
    np.testing.assert_array_equal(*results)


def test_the_papers_network_in_bf16(kernels, paper, monkeypatch):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    assert_right_in_bf16(paper[1], paper[0], 2, 0)


@pytest.mark.parametrize(("steps", "guidance"), [(1, 0), (3, 0), (3, 1)])
def test_nano_in_bf16(kernels, steps, guidance, monkeypatch):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    assert_right_in_bf16(load_bundle(), load_checkpoint("nano").model, steps, guidance)


def test_a_wrong_shape_never_reaches_the_kernels():
    bundle = load_bundle()
    condition = choose(bundle, "native").open(bundle).load("condition", 1)
    for ms, pan in (((4, 8, 8), (2, 8, 4)), ((3, 8, 8), (2, 8, 8)), ((4, 6, 6), (2, 6, 6))):
        with pytest.raises(UnipsError):
            condition(
                {"ms": normal(1, *ms), "gains": normal(1, *ms), "pan": normal(1, *pan), "mapping": normal(1, 4, 16)}
            )


def test_a_result_is_not_overwritten_while_it_is_held():
    pool = Pool()
    view = pool.empty(100)[10:].reshape(9, 10).T
    assert not np.shares_memory(view, pool.empty(100))
    address = view.ctypes.data - 40
    del view
    assert address in [array.ctypes.data for array in (pool.empty(100), pool.empty(100))]


def test_a_bundle_from_before_the_programs_still_runs(sharpener, tmp_path):
    folder = shutil.copytree(SHIPPED, tmp_path / "old", ignore=shutil.ignore_patterns("*.program"))
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"] = {name: digest for name, digest in manifest["files"].items() if (folder / name).exists()}
    (folder / "manifest.json").write_text(json.dumps(manifest))
    old, pair = Sharpener(folder, precision="fp32"), make_pair()[:2]
    assert old.backend == "openvino"
    assert relative_error(old(*pair), sharpener(*pair)) < 1e-5


@pytest.mark.parametrize("steps", [1, 2])
def test_a_lean_network_is_right_at_every_width_of_vector(kernels, steps, monkeypatch):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    bundle, case = load_bundle(), Case.make(1, 5, 44, 28)
    result = case.through_bundle(Sampler(bundle.info, Choice("native", "fp32", 2).open(bundle)), steps, 0)
    assert relative_error(result, case.through_reference(load_checkpoint("nano").model, steps)) < 2e-6


@pytest.mark.parametrize("width", [16, 32, 80])
def test_a_single_step_and_the_small_mit_on_random_weights(kernels, width, tmp_path, monkeypatch):
    monkeypatch.setattr("unips.inference.backends.native.library", lambda: kernels)
    model = random_model(replace(VARIANTS["nano"], width=width, mit_depth=2, mit_heads=3))
    bundle = write_bundle(Checkpoint(model), tmp_path)
    sampler = Sampler(bundle.info, Choice("native", "fp32", 2).open(bundle))
    sampler.backend.other = None  # Nothing may go to OpenVINO.
    (tmp_path / "condition.program").unlink()  # Nor may it go step by step.
    for bands, height, side in ((1, 8, 12), (5, 20, 212), (16, 36, 28)):
        case = Case.make(2, bands, height, side, inputs_version=2)
        expected = case.through_reference(model, 1) - case.ms
        assert relative_error(case.through_bundle(sampler, 1, 0) - case.ms, expected) < 2e-5
