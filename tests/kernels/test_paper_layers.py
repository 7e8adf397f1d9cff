"""The fused layers of the paper's network and their gradients, against float64 PyTorch."""

import pytest
import torch
import triton.language as tl

from unips_export.diagnose.kernels import paper_results
from unips_export.diagnose.paper_layers import LAYERS
from unips_kernels import blocks, catalogue, group_norm, linear_attention, paper, series
from unips_model import heads
from unips_model.models import new_model
from unips_model.paper import layers
from unips_model.variants import VARIANTS

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TOLERANCE = {torch.float32: 2e-5, torch.float16: 1e-2}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def check(name, x):
    for label, result, expected in paper_results(name, x.to(DEVICE)):
        assert result.dtype == x.dtype
        assert (result - expected).abs().max() <= TOLERANCE[x.dtype] * expected.abs().max(), label


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 32, 5, 7), torch.float32),
        ((2, 32, 5, 7), torch.float16),
        ((1, 24, 1, 1), torch.float32),
        ((1, 256, 1, 3), torch.float32),
    ],
)
def test_each_layer_and_its_gradient(name, shape, dtype):
    check(name, (2 * torch.randn(shape) + 1).to(dtype))


@pytest.mark.parametrize(
    ("name", "module", "shape"), [("group norm", group_norm, (20, 33)), ("linear attention", linear_attention, (7, 15))]
)
def test_a_program_that_sums_several_blocks(name, module, shape, monkeypatch):
    monkeypatch.setattr(module, "MOST_PARTS", tl.constexpr(2))
    check(name, torch.randn(1, 32, *shape))


def test_the_series_at_their_pole_and_for_a_pixel_of_no_length():
    (a, b), biases = torch.randn(2, 1, 16, 1, 3, device=DEVICE), torch.zeros(2, 16, device=DEVICE)
    a[0, :, 0, :2] = b[0, :, 0, 0] = 0
    a[0, 0, 0, 0] = b[0, 0, 0, 0] = 30
    exact = a.double().requires_grad_()
    expected = layers.Interaction.terms(exact.tanh(), b.double().tanh())
    assert expected.max() > 990
    torch.testing.assert_close(paper.series(a, b, biases).double(), expected, rtol=2e-4, atol=1e-6)
    gradient = torch.ones(1, 48, 1, 3, device=DEVICE)
    (to_a,) = torch.autograd.grad(expected.sum(), exact)
    torch.testing.assert_close(paper.series_backward(gradient, a, b, biases).double(), to_a, rtol=1e-3, atol=1e-4)


def test_the_bridges_update_and_a_residual_from_the_pan():
    x, latent, state = torch.randn(3, 2, 24, 5, 7, device=DEVICE)
    (bias, *affine), (keep, weight) = torch.randn(3, 24, 1, 1, device=DEVICE), torch.randn(2, 2, 1, 1, 1, device=DEVICE)
    expected = keep * state + weight * ((x + bias).clamp(-1, 1) - latent)
    torch.testing.assert_close(paper.bridge_update(x, bias, latent, state, keep, weight), expected)
    norm, pan = (x, bias, paper.norm_sums(x, bias), affine[0][None], affine[1][None]), state[:, :1]
    expected = paper.norm_silu(*norm) + pan * affine[0] + affine[1]
    torch.testing.assert_close(paper.norm_silu(*norm, pan, torch.stack(affine)), expected)


def test_the_kernels_have_the_references_constants_and_every_variants_widths():
    for module, names in (
        (series, ("LEAST_LENGTH", "LARGEST_PRODUCT", "POLE_MARGIN")),
        (blocks, ["EPSILON"]),
        (group_norm, ["GROUPS"]),
    ):
        assert all(getattr(module, name).value == getattr(layers, name) for name in names)
    assert (linear_attention.HEADS.value, linear_attention.HEAD.value) == (heads.HEADS, heads.HEAD_WIDTH)
    with torch.device("meta"):
        modules = [module for name in "TSBL" for module in new_model(VARIANTS[name]).modules()]
    assert {module.num_channels for module in modules if isinstance(module, torch.nn.GroupNorm)} == set(
        catalogue.PAPER_WIDTHS
    )
