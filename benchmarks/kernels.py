#!/usr/bin/env python3
"""Time each fused kernel beside the same work in eager PyTorch. This needs a GPU, and has never run on one."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import torch
import triton.testing
from common import run_script
from tables import Row, labelled
from torch.nn import functional as F

from unips.console import Parser
from unips.errors import BackendError
from unips.limits import check_number
from unips_export.diagnose.paper_layers import LAYERS
from unips_kernels import catalogue, ops
from unips_model.mapping import cayley
from unips_model.nano import layers

Call = Callable[[], object]
Contest = tuple[dict[str, object], Call, Call]


def _paper_contests(name: str, width: int, precision: str, device: str, side: int) -> Iterator[Contest]:
    """Each side gets the layout that it has in its own network. Our gradients also repeat the first pass."""
    x = torch.randn(1, width, side, side, device=device, dtype=torch.half if precision == "fp16" else torch.float)
    ours = x.contiguous(memory_format=torch.channels_last)
    layer, facts = LAYERS[name](ours), {"width": width, "precision": precision}
    yield {"kernel": name} | facts, partial(layer.fused, ours), partial(layer.plain, x)
    if precision == "fp32":
        result = layer.plain(variable := x.clone().requires_grad_())
        gradient = torch.randn_like(result)
        fused = partial(layer.backward, gradient.contiguous(memory_format=torch.channels_last), ours)
        yield (
            {"kernel": f"{name}, backward"} | facts,
            fused,
            lambda: torch.autograd.grad(result, variable, gradient, retain_graph=True)[0],
        )


def contests(device: str, side: int, widths: Sequence[int]) -> Iterator[Contest]:
    """What is timed, the fused call, and the eager one. Both give the same tensors."""
    for width, (dtype, precision) in product(widths, ops.PRECISIONS.items()):
        block = layers.Interaction(width).to(device, dtype).requires_grad_(False)
        a, b, gradient = (torch.randn(1, width, side, side, device=device, dtype=dtype) for _ in range(3))
        weight, bias = block.project.parameters()
        facts = {"width": width, "precision": precision}
        fused = partial(ops.interaction, a, b, weight.flatten(1), bias)
        yield {"kernel": "interaction"} | facts, fused, partial(block, a, b)
        inputs = a.clone().requires_grad_(), b.clone().requires_grad_()
        eager = partial(torch.autograd.grad, block(*inputs), inputs, gradient, retain_graph=True)
        fused = partial(ops.interaction_backward, gradient, a, b, weight.flatten(1))
        yield {"kernel": "interaction, backward"} | facts, fused, eager
    for name, width, precision in product(LAYERS, widths, catalogue.GRAPH_PRECISIONS):
        if width in catalogue.PAPER_WIDTHS:
            yield from _paper_contests(name, width, precision, device, side)
    for latent in catalogue.LATENTS:
        rows = F.normalize(torch.randn(2, 16, latent, device=device), dim=2)
        fused = partial(ops.cayley, rows, torch.ones(2, 16, device=device))
        yield {"kernel": "cayley", "width": latent, "precision": "fp32"}, fused, partial(cayley, rows)


def measure(args: argparse.Namespace) -> Iterator[Row]:
    check_number("--size", args.size, 1, 2048, whole=True)
    if not torch.cuda.is_available():
        raise BackendError("the kernels can be timed only on a GPU, and PyTorch sees none")
    torch.backends.cudnn.allow_tf32 = False  # Our fp32 kernels keep fp32's precision, so eager must too.
    for facts, *calls in contests("cuda", args.size, catalogue.WIDTHS):
        (fused, fused_p95), (eager, _) = (triton.testing.do_bench(call, quantiles=[0.5, 0.95]) for call in calls)
        times = {"fused": fused, "fused_p95": fused_p95, "eager": eager}
        row = facts | {f"{name}_microseconds": 1000 * each for name, each in times.items()} | {"speedup": eager / fused}
        yield labelled(row, model="single layers of nano and of the paper's network", size=f"one {args.size}² image")


if __name__ == "__main__":
    parser = Parser(prog="kernels.py", description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    run_script(parser, measure)
