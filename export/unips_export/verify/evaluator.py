"""A slow back end on ONNX's reference evaluator, to check on a CPU the graphs that are meant for a GPU.

It keeps every tensor in its declared type, where the CPU engines would quietly widen fp16. Plugin nodes run
the real kernels, which needs TRITON_INTERPRET=1.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
import torch
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun
from torch import Tensor
from torch.nn import functional as F

from unips.arrays import Array
from unips.inference.backends.base import Graph
from unips_export.onnx.writer import PLUGINS


def _op(name: str, function: Callable[..., Any], domain: str = "") -> type[OpRun]:
    def run(self: OpRun, *arrays: Any, **attributes: Any) -> tuple[Any, ...]:
        tensors = [None if x is None else torch.from_numpy(np.array(x, order="C")) for x in arrays]
        results = function(*tensors, **attributes)
        return tuple(y.numpy().astype(arrays[0].dtype) for y in (results if isinstance(results, tuple) else [results]))

    return type(name, (OpRun,), {"op_domain": domain, "_run": run})


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, pads: list[int], strides: Any, **_: Any
) -> Tensor:
    padded = F.pad(x.float(), (pads[1], pads[3], pads[0], pads[2]))
    return F.conv2d(padded, weight.float(), None if bias is None else bias.float(), strides or 1)


def _interaction(kind: str) -> Callable[..., Tensor]:
    def run(*inputs: Tensor, width: int, **_: Any) -> Tensor:
        from unips_kernels import catalogue
        from unips_kernels.ops import PRECISIONS

        out, pixels = torch.empty_like(inputs[0]), inputs[0][0, 0].numel()
        kernel = getattr(catalogue, kind)(width, PRECISIONS[out.dtype], hoisted=True)
        if [f"*{PRECISIONS[x.dtype]}" for x in inputs] != list(kernel.types.values())[: len(inputs)]:
            raise TypeError(f"the graph does not give {kernel.name} the types that it is compiled for")
        kernel.launch(kernel.grid(len(out), pixels), *inputs, pixels, out)
        return out

    return run


def _series(kind: str, widening: int) -> Callable[..., Tensor]:
    def run(*inputs: Tensor, width: int, **_: Any) -> Tensor:
        from unips_kernels import catalogue
        from unips_kernels.ops import PRECISIONS

        batch, _channels, rows, columns = inputs[-2].shape
        out = inputs[0].new_empty(batch, widening * width, rows, columns)
        kernel = getattr(catalogue, kind)(width, PRECISIONS[out.dtype], channels_last=False)
        kernel.launch(kernel.grid(batch, rows * columns), *inputs, rows * columns, out)
        return out

    return run


def _cayley(rows: Tensor, mask: Tensor, **_: Any) -> tuple[Tensor, Tensor]:
    from unips_kernels.ops import cayley

    return cayley(rows, mask)


# ONNX's own versions of the first five are far too slow. Products are summed in fp32, as on tensor cores.
OPS = [
    _op("Conv", _convolve),
    _op("MatMul", lambda a, b: a.float() @ b.float()),
    _op("Erf", lambda x: x.float().erf()),
    _op("Resize", lambda x, *_, **__: F.interpolate(x.float(), scale_factor=2)),
    _op("AveragePool", lambda x, **_: F.avg_pool2d(x, 2)),
    _op("interaction", _interaction("forward"), PLUGINS),
    _op("interaction_backward", _interaction("backward"), PLUGINS),
    _op("series", _series("series_forward", 4), PLUGINS),
    _op("series_backward", _series("series_backward", 1), PLUGINS),
    _op("cayley", _cayley, PLUGINS),
]


class Evaluator:
    specialises = False

    def __init__(self, make: Callable[[str], onnx.ModelProto]) -> None:
        self.make = make
        self.largest_half = np.float32(0)  # of all the fp16 values so far; not finite if one has overflowed

    def load(self, graph: str, streams: int) -> Graph:
        evaluator = ReferenceEvaluator(self.make(graph), new_ops=OPS)

        def run(feeds: Mapping[str, Any]) -> dict[str, Any]:
            with np.errstate(all="ignore"):
                values: Any = evaluator.run(
                    None, {name: feeds[name] for name in evaluator.input_names}, intermediate=True
                )
            for value in values.values():
                if value is not None and value.dtype == np.float16:
                    self.largest_half = np.maximum(self.largest_half, torch.tensor(value).abs().max().item())
            return {name: values[name] for name in evaluator.output_names}

        return run

    def fetch(self, tensor: Any) -> Array:
        return tensor
