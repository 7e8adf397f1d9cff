"""The kernels against float64 PyTorch: on a GPU if there is one, and otherwise in Triton's interpreter."""

from copy import deepcopy
from dataclasses import replace

import pytest
import torch
from torch.nn import functional as F

from tests.support import SMALL
from unips_export.verify.cases import Case, relative_error
from unips_kernels import catalogue, interaction, ops
from unips_model.legacy.config import EarlierConfig
from unips_model.mapping import cayley
from unips_model.models import new_model, random_model
from unips_model.nano import layers
from unips_model.variants import VARIANTS

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
TOLERANCE = {torch.float32: 2e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


def close(result, expected, tolerance):
    assert result.shape == expected.shape
    assert (result.cpu().double() - expected).abs().max() <= tolerance * expected.abs().max()


def check_interaction(a, b, tolerance):
    block = layers.Interaction(a.shape[1]).to(a.dtype)
    exact = deepcopy(block).double()
    ours = [x.detach().to(DEVICE).requires_grad_() for x in (a, b, block.project.weight.flatten(1), block.project.bias)]
    theirs = [a.double().requires_grad_(), b.double().requires_grad_(), *exact.parameters()]
    result, expected, seed = ops.interaction(*ours), exact(*theirs[:2]), torch.randn_like(a)
    assert result.dtype == a.dtype
    close(result, expected, tolerance)
    gradients = torch.autograd.grad(result, ours, seed.to(DEVICE)), torch.autograd.grad(expected, theirs, seed.double())
    for gradient, wanted in zip(*gradients, strict=True):
        close(gradient, wanted.reshape(gradient.shape), tolerance)


@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
@pytest.mark.parametrize("width", catalogue.WIDTHS)
def test_the_interaction_at_every_width(width, dtype):
    check_interaction(*torch.randn(2, 1, width, 3, 7).to(dtype), TOLERANCE[dtype])


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (3, 20, 9, 15), (2, 16, 8, 8)], ids=str)
def test_unaligned_sizes_and_strided_inputs(shape):
    a, b = torch.randn(2, *shape)
    check_interaction(a.contiguous(memory_format=torch.channels_last), b, 2e-5)


@pytest.mark.parametrize("channels_last", [False, True])
@pytest.mark.parametrize("shape", [(2, 48, 9, 16), (2, 48, 9, 15), (2, 128, 5, 16)], ids=str)
def test_the_plugins_kernels_in_each_layout_aligned_or_not(shape, channels_last):
    batch, width, pixels = *shape[:2], shape[2] * shape[3]
    a, b, seed = torch.randn(3, *shape).half()
    block = layers.Interaction(width).half()
    weight, bias = (x.detach().to(DEVICE) for x in (block.project.weight.flatten(1), block.project.bias))
    exact = a.double().requires_grad_()
    expected = deepcopy(block).double()(exact, b.double())

    layout = torch.channels_last if channels_last else torch.contiguous_format
    a, w, gradient = (x.to(DEVICE).contiguous(memory_format=layout) for x in (a, b.float().tanh(), seed))
    out, to_a = torch.empty_like(a), torch.empty_like(a)
    forward, backward = (make(width, "fp16", True, channels_last) for make in (catalogue.forward, catalogue.backward))
    forward.launch(forward.grid(batch, pixels), a, w, weight, bias, pixels, out)
    backward.launch(backward.grid(batch, pixels), gradient, a, w, weight, pixels, to_a)
    close(out, expected, TOLERANCE[torch.float16])
    close(to_a, torch.autograd.grad(expected, exact, seed.double())[0], TOLERANCE[torch.float16])


@pytest.mark.parametrize("dtype", TOLERANCE, ids=str)
def test_saturated_inputs_at_the_pole(dtype):
    levels = torch.tensor([-6e4, -30, -4, -3, -0.1249, 0, 1e-4, 0.1251, 3, 4, 30, 6e4])
    a, b = (x.expand(1, 32, -1, -1).to(dtype) for x in torch.meshgrid(levels, levels, indexing="ij"))
    check_interaction(a, b, max(TOLERANCE[dtype], 2e-4))  # the pole multiplies tanh's rounding by 100


@pytest.mark.parametrize("latent", [16, 20, 64])
def test_cayley_and_its_gradient_for_every_band_count(latent):
    rows, mask = torch.randn(16, 16, latent), torch.ones(16, 16).tril()
    seeds, ours = (torch.randn(16, 16, latent), torch.randn(16, latent, 16)), rows.to(DEVICE).requires_grad_()
    results = ops.cayley(ours, mask.to(DEVICE))
    (gradient,) = torch.autograd.grad(results, ours, [seed.to(DEVICE) for seed in seeds])
    for index in range(16):
        theirs = rows[index].detach().double().requires_grad_()
        forward, inverse = cayley(theirs[None, : index + 1])
        expected = F.pad(forward[0], (0, 0, 0, 15 - index)), F.pad(inverse[0], (0, 15 - index))
        for result, wanted in zip(results, expected, strict=True):
            close(result[index], wanted, 2e-5)
        close(gradient[index], torch.autograd.grad(expected, theirs, [s[index].double() for s in seeds])[0], 1e-4)


def test_the_ops_are_registered_as_pytorch_expects():
    def tensor(*shape):
        return torch.randn(shape, device=DEVICE, requires_grad=True)

    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    torch.library.opcheck(
        ops.interaction, (tensor(1, 4, 2, 3), tensor(1, 4, 2, 3), tensor(4, 16), tensor(4)), test_utils=checks
    )
    torch.library.opcheck(ops.cayley, (tensor(1, 16, 20), torch.ones(1, 16, device=DEVICE)), test_utils=checks)


def test_wrong_tensors_are_refused_before_any_launch():
    a = torch.zeros(1, 4, 2, 2)
    with pytest.raises(ValueError, match="two images"):
        ops.interaction(a, a[..., :1], torch.zeros(4, 16), torch.zeros(4))
    with pytest.raises(TypeError, match="fp32 only"):
        ops.cayley(torch.zeros(1, 16, 16).half(), torch.ones(1, 16))


def test_a_whole_unet_with_guidance(monkeypatch):
    model, case, launched = random_model(replace(SMALL, multipliers=(1, 2))), Case.make(1, 3, 12, 16), set()
    expected = case.through_reference(deepcopy(model).double(), 2, 50)
    launch = catalogue.Kernel.launch
    monkeypatch.setattr(catalogue.Kernel, "launch", lambda k, *a: launched.add(k.function) or launch(k, *a))
    monkeypatch.setenv("UNIPS_KERNELS", "1")
    assert relative_error(case.through_reference(model.to(DEVICE), 2, 50), expected) < 1e-4
    assert len(launched) == 3


def test_the_catalogue_covers_nano_and_the_earlier_variants():
    with torch.device("meta"):
        configs = VARIANTS["nano"], EarlierConfig(), EarlierConfig(width=64, multipliers=(1, 2, 2, 4))
        modules = [module for config in configs for module in new_model(config).modules()]
    assert {m.project.out_channels for m in modules if isinstance(m, layers.Interaction)} | {48} == set(
        catalogue.WIDTHS
    )
    assert {config.latent for config in VARIANTS.values()} == set(catalogue.LATENTS)
    assert interaction.BETA.value == layers.BETA
