"""Launching each Triton kernel from PyTorch, with no TensorRT involved, and comparing it with float64."""

from collections.abc import Callable, Iterator
from itertools import chain, product, starmap

import torch
from torch import Tensor

from unips.errors import BackendError
from unips_export.diagnose.paper_layers import LAYERS
from unips_kernels import ops
from unips_kernels.cayley import BANDS
from unips_kernels.interaction import BETA

WIDTH = 32
TOLERANCES = {torch.float32: 1e-4, torch.float16: 1e-2}  # These are shares of the largest expected value.


def _interaction(a: Tensor, b: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    u, w = a.tanh(), b.tanh()
    terms = torch.cat([u, w, (u * w).exp(), 1 / (1 - BETA.value * u * w)], 1)
    return torch.nn.functional.conv2d(terms, weight[..., None, None], bias)


def _both_passes(function: Callable[..., Tensor], tensors: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The function's result, and the gradients of its two images. The last of `tensors` is the result's gradient."""
    a, b, weight, bias, gradient = (tensor.detach() for tensor in tensors)
    result = function(a.requires_grad_(), b.requires_grad_(), weight, bias)
    return result.detach(), torch.stack(torch.autograd.grad(result, (a, b), gradient))


def _results(device: str) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each kernel's name, its result, and what that should be."""
    random, image = torch.Generator().manual_seed(0), (2, WIDTH, 9, 15)
    for dtype in TOLERANCES:
        shapes = image, image, (WIDTH, 4 * WIDTH), (WIDTH,), image
        tensors = [torch.randn(shape, generator=random).to(dtype) for shape in shapes]
        results = _both_passes(ops.interaction, [tensor.to(device) for tensor in tensors])
        expected = _both_passes(_interaction, [tensor.double() for tensor in tensors])
        yield from zip(("interaction_forward", "interaction_backward"), results, expected, strict=True)
    rows = 0.1 * torch.randn(2, BANDS.value, WIDTH, generator=random)
    mapping, inverse = ops.cayley(rows.to(device), torch.ones(rows.shape[:2], device=device))
    square, identity = rows[..., : BANDS.value].double(), torch.eye(BANDS.value)
    rotation = torch.linalg.solve(identity + square - square.mT, identity - square + square.mT)
    expected_mapping = torch.cat([rotation, rows[..., BANDS.value :]], 2)
    yield "cayley's T", mapping, expected_mapping
    yield "cayley's T*", inverse, torch.linalg.pinv(expected_mapping)


def paper_results(name: str, x: Tensor) -> Iterator[tuple[str, Tensor, Tensor]]:
    """As `_results`, for one of the paper's fused layers on this image. Its gradient is only ever taken in fp32."""
    layer, exact = LAYERS[name](x), x.double().requires_grad_()
    expected = layer.plain(exact)
    yield name, layer.fused(x), expected.detach()
    if x.dtype == torch.float32:
        gradient = torch.randn_like(expected)
        yield (
            f"{name}'s gradient",
            layer.backward(gradient.float(), x),
            torch.autograd.grad(expected, exact, gradient)[0],
        )


def check_kernels(device: str) -> None:
    torch.manual_seed(0)
    # On a GPU, the larger image gives each program of a sum several blocks.
    sizes = [(9, 15), (200, 180)] if device == "cuda" else [(5, 9)]
    images = [torch.randn(2, WIDTH, *size).to(device, dtype) for size in sizes for dtype in TOLERANCES]
    wrong = []
    for name, result, expected in chain(_results(device), *starmap(paper_results, product(LAYERS, images))):
        error = float((result.cpu() - expected.cpu()).abs().max() / expected.abs().max())
        label = f"{name} in {ops.PRECISIONS[result.dtype]}"
        print(f"{label}: error {error:.1e}")
        if not error <= TOLERANCES[result.dtype]:
            wrong.append(label)
    if wrong:
        raise BackendError(f"these kernels differ from PyTorch: {', '.join(wrong)}")
