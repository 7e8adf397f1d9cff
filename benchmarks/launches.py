#!/usr/bin/env python3
"""Count one step's kernel launches and the bytes that they move, in eager PyTorch and on the torch back end.

This needs no GPU. Each op that is not a view counts as one launch, which moves each of its tensors once. cuDNN adds a
convolution's bias in a launch of its own, and that counts too. Eager's group norm is really three launches, not one.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

import torch
from common import run_script
from tables import Rows, labelled
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from unips.console import Parser
from unips.errors import UntrainedWarning
from unips.inference.bundle import Bundle
from unips.inference.model_source import load_bundle
from unips.limits import check_number
from unips_export.onnx.catalogue import graph_in
from unips_export.pytorch.graph import OPERATIONS, TorchGraph
from unips_export.verify.cases import Case
from unips_kernels.catalogue import Kernel
from unips_model.checkpoint import load_checkpoint
from unips_model.models import Model

BANDS, RATIO = 4, 4
FREE = "empty", "empty_like", "new_empty", "_unsafe_view", "_local_scalar_dense"  # These launch nothing.


def _bytes(values: Any) -> int:
    """The bytes of the tensors among these. A tensor that is broadcast counts only for what it stores."""
    tensors = [x for x in tree_leaves(values) if isinstance(x, torch.Tensor)]
    return sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.moved = 0

    def add(self, *tensors: Any) -> None:
        self.launches, self.moved = self.launches + 1, self.moved + _bytes(tensors)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if name == "_convolution":  # PyTorch's meta device forgets that a result takes the layout of its input.
            result = result.new_empty(result.permute(0, 2, 3, 1).shape).permute(0, 3, 1, 2)
        if not func.is_view and name not in FREE:
            self.add(args[1:] if name == "copy_" else args, result)
            if name in ("convolution", "_convolution") and args[2] is not None:
                self.add(result, result)
        return result


def _count(call: Callable[[], object]) -> Counter:
    """Our kernels are counted, and not run."""
    counter = Counter()
    with counter, patch.object(Kernel, "launch", lambda _, grid, *arguments: counter.add(arguments)):
        call()
    return counter


def eager_step(model: Model, case: Case, guidance: float) -> tuple[int, int]:
    """The launches and bytes that a second step adds to a call, in fp32."""
    one, two = (_count(lambda steps=steps: case.through_reference(model, steps, guidance)) for steps in (1, 2))  # type: ignore[misc]
    return two.launches - one.launches, two.moved - one.moved


def our_step(bundle: Bundle, model: Model, side: int, guidance: float, precision: str) -> tuple[int, int]:
    """The same for the graph of one step, with the copies of its results and of the state."""
    name = "guided_step" if guidance else "step"
    # The meta device has no fused attention. This stand-in is one launch too, on the same tensors.
    with patch.dict(OPERATIONS, full_attention=torch.addcmul):
        graph, feeds = TorchGraph(graph_in(precision, name, model, bundle.info, "torch"), "meta"), {}
    context = {port.name for port in bundle.ports("condition")[1]}
    for port in (port for ports in bundle.ports(name) for port in ports):
        tensor = torch.empty(port.shape(1, side, BANDS, RATIO), dtype=getattr(torch, port.numpy_type), device="meta")
        feeds[port.name] = tensor.contiguous(memory_format=torch.channels_last) if port.name in context else tensor

    def step() -> None:
        for port, result in graph(feeds).items():
            feeds[port].copy_(result)
        feeds["state"].copy_(feeds["next_state"])

    counter = _count(step)
    return counter.launches, counter.moved


def count_steps(bundle: Bundle, side: int) -> Rows:
    model, rows = load_checkpoint(bundle.folder).model.requires_grad_(False), []
    case = Case.for_model(bundle.info, 1, BANDS, side, side, RATIO)
    for guidance in (0.0, 1.0):
        eager_launches, eager_fp32_bytes = eager_step(model, case, guidance)
        for precision in (
            ("fp32", "fp16") if bundle.info.allows_half("guided_step" if guidance else "step") else ("fp32",)
        ):
            launches, moved = our_step(bundle, model, side, guidance, precision)
            eager_bytes = eager_fp32_bytes / (2 if precision == "fp16" else 1)  # as if the whole model were fp16
            rows.append(
                {"model": bundle.info.name, "guidance": guidance, "precision": precision}
                | {"eager_launches": eager_launches, "launches": launches, "launch_share": launches / eager_launches}
                | {"eager_gb": eager_bytes / 1e9, "gb": moved / 1e9, "byte_share": moved / eager_bytes}
            )
    return rows


def measure(args: argparse.Namespace) -> Rows:
    check_number("--size", args.size, 32, 1024, whole=True)
    warnings.simplefilter("ignore", UntrainedWarning)
    side = args.size // 8 * 8
    size = f"one step on a {side}² image of {BANDS} bands"
    return [labelled(row, model=name, size=size) for name in args.model for row in count_steps(load_bundle(name), side)]


if __name__ == "__main__":
    parser = Parser(prog="launches.py", description=__doc__)
    parser.add_argument("--model", nargs="+", default=["T", "nano"], help="(default: T nano)")
    parser.add_argument("--size", type=int, default=256, help="rounded down to a multiple of 8 (default: %(default)s)")
    run_script(parser, measure)
