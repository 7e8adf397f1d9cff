"""Running one exported graph, a node at a time, on PyTorch's ops and our Triton kernels.

Shapes and axes are Python lists. So nothing ever waits for the device, and a whole run can be captured as a CUDA graph.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor
from torch.nn import functional as F

from unips.errors import BackendError
from unips_kernels import catalogue, ops, paper

TYPES: dict[int, torch.dtype] = {onnx.TensorProto.FLOAT: torch.float32, onnx.TensorProto.FLOAT16: torch.float16}
Sizes = list[int]


def _convolve(
    x: Tensor, weight: Tensor, bias: Tensor | None = None, *, pads: Sizes, strides: Any = (1, 1), **_: Any
) -> Tensor:
    if pads[:2] != pads[2:]:
        x, pads = F.pad(x, (pads[1], pads[3], pads[0], pads[2])), [0, 0]
    # Only this form lets one call refuse TF32, which rounds as coarsely as fp16, and leave the host's settings alone.
    cudnn = {"benchmark": False, "deterministic": False, "cudnn_enabled": True, "allow_tf32": False}
    x = x.contiguous(memory_format=torch.channels_last)
    return torch._convolution(x, weight, bias, strides, pads[:2], (1, 1), False, (0, 0), 1, **cudnn)


def _space_to_depth(x: Tensor, blocksize: int) -> Tensor:
    cells = x.unflatten(3, (-1, blocksize)).unflatten(2, (-1, blocksize))
    return cells.permute(0, 2, 4, 3, 5, 1).flatten(3).permute(0, 3, 1, 2)


def _depth_to_space(x: Tensor, blocksize: int) -> Tensor:
    cells = x.unflatten(1, (blocksize, blocksize, -1)).permute(0, 4, 1, 5, 2, 3)
    return cells.reshape(len(x), x.shape[2] * blocksize, x.shape[3] * blocksize, -1).permute(0, 3, 1, 2)


def _unsqueeze(x: Tensor, axes: Sizes) -> Tensor:
    for axis in axes:
        x = x.unsqueeze(axis)
    return x


def _interaction(make: Callable[..., catalogue.Kernel], *inputs: Tensor, width: int, **_: Any) -> Tensor:
    """`nano`'s interaction block or its gradient. The images come first, and the projection's weights after them."""
    laid_out = [x.contiguous(memory_format=torch.channels_last) if x.ndim == 4 else x for x in inputs]
    out, pixels = torch.empty_like(laid_out[0]), inputs[0].shape[2] * inputs[0].shape[3]
    kernel = make(width, ops.PRECISIONS[out.dtype], hoisted=True, channels_last=True)
    kernel.launch(kernel.grid(len(out), pixels), *laid_out, pixels, out)
    return out


OPERATIONS: dict[str, Callable[..., Any]] = {
    "Add": torch.add,
    "AveragePool": lambda x, **_: F.avg_pool2d(x, 2),
    "Clip": torch.clamp,
    "Concat": lambda *xs, axis: torch.cat(xs, axis) if torch.is_tensor(xs[0]) else [size for x in xs for size in x],
    "Conv": _convolve,
    "DepthToSpace": _depth_to_space,
    "Div": lambda a, b: a / b if torch.is_tensor(a) else [size // b[0] for size in a],
    "Equal": torch.eq,
    "Erf": torch.erf,
    "Exp": torch.exp,
    "Expand": lambda x, shape: x.expand(np.broadcast_shapes(x.shape, shape)),
    "Gather": lambda x, indices: F.embedding(indices, x) if torch.is_tensor(x) else [x[index] for index in indices],
    "GlobalAveragePool": lambda x: x.mean((2, 3), keepdim=True),
    "Greater": torch.gt,
    "Identity": lambda x: x,
    "LayerNormalization": lambda x, gain, offset, axis, epsilon: F.layer_norm(x, gain.shape, gain, offset, epsilon),
    "MatMul": torch.matmul,
    "Max": torch.maximum,
    "Mul": torch.mul,
    "Reciprocal": torch.reciprocal,
    "ReduceL2": lambda x, axes: torch.linalg.vector_norm(x, dim=axes, keepdim=True),
    "ReduceMean": lambda x, axes: x.mean(axes, keepdim=True),
    "ReduceProd": lambda x: x[:1] * x[1:],  # Only an image's height and width are multiplied.
    "ReduceSum": lambda x, axes: x.sum(axes, keepdim=True),
    "Relu": torch.relu,
    "Reshape": lambda x, shape: x.reshape([size or x.shape[axis] for axis, size in enumerate(shape)]),
    "Resize": lambda x, *_, **__: F.interpolate(x, scale_factor=2),
    "Shape": lambda x, start=0, end=None: list(x.shape[start:end]),
    "Sigmoid": torch.sigmoid,
    "Slice": lambda x, starts, ends, axes: x[(*[slice(None)] * axes[0], slice(starts[0], ends[0]))],
    "Softmax": lambda x, axis: x.softmax(axis),
    "SpaceToDepth": _space_to_depth,
    "Split": lambda x, sizes, axis: tuple(x.split(sizes, axis)),
    "Sqrt": torch.sqrt,
    "Squeeze": lambda x, axes: x.squeeze(axes),
    "Sub": torch.sub,
    "Tanh": torch.tanh,
    "Transpose": lambda x, perm: x.permute(perm),
    "Unsqueeze": _unsqueeze,
    # PyTorch's own fused ops.
    "full_attention": partial(F.scaled_dot_product_attention, scale=1),
    "gelu": F.gelu,
    "gelu_backward": torch.ops.aten.gelu_backward,
    "silu": F.silu,
    "silu_backward": torch.ops.aten.silu_backward,
    # Our kernels.
    "attention": paper.attention,
    "attention_backward": paper.attention_backward,
    "attention_context": paper.attention_context,
    "biased_gelu": paper.gelu,
    "biased_gelu_backward": paper.gelu_backward,
    "bridge_update": paper.bridge_update,
    "cayley": lambda rows, mask, **_: ops.cayley(rows, mask),
    "interaction": partial(_interaction, catalogue.forward),
    "interaction_backward": partial(_interaction, catalogue.backward),
    "modulated_silu": paper.modulated_silu,
    "norm_backward": paper.norm_backward,
    "norm_silu": paper.norm_silu,
    "norm_silu_with_pan": paper.norm_silu,
    "norm_sums": paper.norm_sums,
    "series": lambda *inputs, **_: paper.series(*inputs),
    "series_backward": lambda *inputs, **_: paper.series_backward(*inputs),
}


class TorchGraph:
    """A graph with its constants on a device. Threads may share one."""

    def __init__(self, model: onnx.ModelProto, device: str) -> None:
        graph, self.device = model.graph, device
        self.inputs, self.outputs = ([port.name for port in ports] for ports in (graph.input, graph.output))
        filters = {node.input[1] for node in graph.node if node.op_type == "Conv"}
        self.constants: dict[str, Any] = {"": None}
        for tensor in graph.initializer:
            array = numpy_helper.to_array(tensor)
            value = array.tolist() if array.dtype == np.int64 else torch.tensor(array, device=device)
            # Filters that are channels-last make cuDNN give its results so, as its tensor cores and our kernels prefer.
            is_filter = tensor.name in filters
            self.constants[tensor.name] = value.to(memory_format=torch.channels_last) if is_filter else value

        operations = OPERATIONS | {"Cast": self._cast}
        last_readers = {name: index for index, node in enumerate(graph.node) for name in node.input}
        self.nodes = []
        for index, node in enumerate(graph.node):
            if node.op_type not in operations:
                raise BackendError(f"the torch back end has no op {node.op_type}, which the {graph.name} graph uses")
            attributes = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
            finished = {name for name in node.input if last_readers[name] == index}
            self.nodes.append(
                (partial(operations[node.op_type], **attributes), [*node.input], [*node.output], finished)
            )

    def _cast(self, x: Tensor | Sizes, to: int) -> Tensor:
        if isinstance(x, list):  # A copy from the host could not be captured.
            return torch.cat([torch.full((1,), size, dtype=TYPES[to], device=self.device) for size in x])
        return x.to(TYPES[to])

    @torch.no_grad()
    def __call__(self, feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
        values = self.constants | {name: feeds[name] for name in self.inputs}
        for function, inputs, outputs, finished in self.nodes:
            results = function(*(values[name] for name in inputs))
            values.update(zip(outputs, results if isinstance(results, tuple) else [results], strict=True))
            for name in finished:
                del values[name]
        return {name: values[name] for name in self.outputs}
