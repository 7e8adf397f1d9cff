"""A small writer of ONNX graphs that can also write their backward pass.

Graphs are written op by op and not traced. So every size is dynamic by construction, each op is
one that the engines run well, and the largest variant is written in seconds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

from unips.inference.backends.native.table import OPERATIONS

OPSET = 18
PLUGINS = "unips"
IR_VERSION = 8  # This is the oldest version that holds opset 18, so older engines load it.

Dims = Sequence[int | str]
Kernels = Literal["tensorrt", "torch", "native"] | None  # This names the back end whose kernels replace standard ops.
TORCH_OPERATIONS = "silu", "gelu"  # PyTorch has these of the native operations too, with their gradients.


@dataclass(eq=False)
class Value:
    """A tensor in a graph. Its arithmetic is not recorded for the backward pass; the functions in `ops` are."""

    graph: "Graph"
    name: str
    dtype: np.dtype[Any]
    # For a convolution's result: the same without its bias, and that bias, which a fused kernel can add as it reads.
    unbiased: "tuple[Value, ArrayLike] | None" = None

    def op(self, kind: str, *others: "Operand", **attributes: Any) -> "Value":
        """Apply an op to this value and `others`. Numbers and arrays become constants of this value's type."""
        inputs = [x if isinstance(x, Value) else self.graph.constant(x, self.dtype) for x in others]
        return self.graph.node(kind, [self, *inputs], [self.dtype], **attributes)[0]

    def along(self, kind: str, *lists: Sequence[int], **attributes: Any) -> "Value":
        """Apply an op whose further inputs are lists of axes, sizes or indices."""
        return self.op(kind, *(self.graph.constant(x, np.int64) for x in lists), **attributes)

    def cast(self, dtype: DTypeLike) -> "Value":
        wanted = np.dtype(dtype)
        if wanted == self.dtype:
            return self
        return self.graph.node("Cast", [self], [wanted], to=helper.np_dtype_to_tensor_dtype(wanted))[0]

    def fused(self, kind: str, *others: "Operand", **attributes: Any) -> "Value":
        """Apply an operation that only the native or the torch back end has."""
        return self.fused_many(1, kind, *others, **attributes)[0]

    def fused_many(self, outputs: int, kind: str, *others: "Operand", **attributes: Any) -> list["Value"]:
        """As `fused`, for an operation with several outputs."""
        inputs = [x if isinstance(x, Value) else self.graph.constant(x, self.dtype) for x in others]
        return self.graph.node(kind, [self, *inputs], [self.dtype] * outputs, domain=PLUGINS, **attributes)

    def replaced_by(
        self, kind: str, x: "Value", *others: "Operand", backward: "Pullback | None" = None, **attributes: Any
    ) -> "Value":
        """This value, or in a graph for the native kernels, the operation on `x` and `others` that computes the same.

        The gradient of `x` comes from `backward`, or else from the backward operation that the table names. With
        neither, all gradients go through the standard ops that computed this value. Ops that go unused are dropped.
        """
        if self.graph.kernels != "native" and not (self.graph.kernels == "torch" and kind in TORCH_OPERATIONS):
            return self
        result = x.fused(kind, *others, **attributes)
        if backward:
            return self.graph.record(result, (x, backward))
        if backward_kind := OPERATIONS[kind].backward:
            return self.graph.record(result, (x, lambda g: g.fused(backward_kind, x, *others, **attributes)))
        return self.graph.record(result, (self, lambda g: g))

    def compare(self, kind: str, other: "Operand") -> "Value":
        """1 where a comparison such as "Greater" holds, and 0 elsewhere."""
        right = other if isinstance(other, Value) else self.graph.constant(other, self.dtype)
        return self.graph.node(kind, [self, right], [np.dtype(bool)])[0].cast(self.dtype)

    def shape(self, **span: int) -> "Value":
        return self.graph.node("Shape", [self], [np.dtype(np.int64)], **span)[0]

    def __add__(self, other: "Operand") -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: "Operand") -> "Value":
        return self.op("Sub", other)

    def __mul__(self, other: "Operand") -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: "Operand") -> "Value":
        return self.op("Div", other)

    def __matmul__(self, other: "Operand") -> "Value":
        return self.op("MatMul", other)


Operand = Value | ArrayLike
Pullback = Callable[[Value], Value]  # the gradient of an op's result → the gradient of one input
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Builder = Callable[Concatenate[Value, Arguments], Result]


def native_form(
    native: Builder[Arguments, Result],
) -> Callable[[Builder[Arguments, Result]], Builder[Arguments, Result]]:
    """Decorate a builder whose work takes several native operations. Graphs for those kernels call `native` instead."""

    def decorate(standard: Builder[Arguments, Result]) -> Builder[Arguments, Result]:
        @wraps(standard)
        def build(x: Value, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            return (native if x.graph.kernels == "native" else standard)(x, *args, **kwargs)

        return build

    return decorate


class Graph:
    """A graph that is being written, with a tape of its differentiable ops. `describe` gives a port's doc string."""

    def __init__(self, name: str, kernels: Kernels = None, describe: Callable[[str], str] = lambda _: "") -> None:
        self.name, self.kernels, self.describe = name, kernels, describe
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[tuple[str, tuple[int, ...], bytes], onnx.TensorProto] = {}
        self._inputs: list[onnx.ValueInfoProto] = []
        self._outputs: list[onnx.ValueInfoProto] = []
        self._tape: list[tuple[Value, Value, Pullback]] = []

    @property
    def has_plugins(self) -> bool:
        """Whether the graph may use the Triton kernels that are TensorRT's plugins too."""
        return self.kernels in ("tensorrt", "torch")

    def input(self, name: str, dims: Dims, dtype: DTypeLike = np.float32) -> Value:
        value = Value(self, name, np.dtype(dtype))
        self._inputs.append(self._declare(name, value, dims))
        return value

    def output(self, name: str, value: Value, dims: Dims) -> None:
        self._nodes.append(helper.make_node("Identity", [value.name], [name], name=f"output_{name}"))
        self._outputs.append(self._declare(name, value, dims))

    def _declare(self, name: str, value: Value, dims: Dims) -> onnx.ValueInfoProto:
        kind = helper.np_dtype_to_tensor_dtype(value.dtype)
        return helper.make_tensor_value_info(name, kind, list(dims), self.describe(name))

    def constant(self, array: ArrayLike, dtype: DTypeLike) -> Value:
        """An initializer. Equal arrays share one."""
        data = np.asarray(array).astype(dtype)
        key = data.dtype.str, data.shape, data.tobytes()
        if key not in self._constants:
            self._constants[key] = numpy_helper.from_array(data, f"c{len(self._constants)}")
        return Value(self, self._constants[key].name, data.dtype)

    def node(self, kind: str, inputs: Sequence[Value], dtypes: Sequence[np.dtype[Any]], **options: Any) -> list[Value]:
        """Add a node that has one output for each of `dtypes`."""
        name = f"{kind}_{len(self._nodes)}"
        outputs = [Value(self, f"{name}_{index}", dtype) for index, dtype in enumerate(dtypes)]
        self._nodes.append(helper.make_node(kind, [x.name for x in inputs], [y.name for y in outputs], name, **options))
        return outputs

    def plugin(self, kind: str, inputs: Sequence[Value], width: int, outputs: int = 1) -> list[Value]:
        """A node of `unips_kernels.plugins`. TensorRT finds it by its attributes, and other readers by its domain."""
        dtypes = [inputs[0].dtype] * outputs
        return self.node(kind, inputs, dtypes, domain=PLUGINS, plugin_namespace=PLUGINS, aot=1, width=width)

    def record(self, result: Value, *sources: tuple[Value, Pullback]) -> Value:
        """Note how a gradient flows from `result` back to each value that it came from."""
        self._tape += [(result, source, pullback) for source, pullback in sources]
        return result

    def gradient(self, result: Value, seed: Value, variable: Value) -> Value:
        """Write the vector-Jacobian product seedᵀ·∂result/∂variable."""
        active = {variable}
        for output, source, _ in self._tape:
            if source in active:
                active.add(output)
        gradients = {result: seed}
        for output, source, pullback in self._tape[::-1]:
            if source in active and output in gradients:
                term = pullback(gradients[output])
                gradients[source] = gradients[source] + term if source in gradients else term
        return gradients[variable]

    def model(self) -> onnx.ModelProto:
        """The finished graph, without the nodes and constants that no output needs."""
        needed, nodes = {output.name for output in self._outputs}, []
        for node in reversed(self._nodes):
            if needed.intersection(node.output):
                needed.update(node.input)
                nodes.append(node)
        constants = [tensor for tensor in self._constants.values() if tensor.name in needed]
        graph = helper.make_graph(nodes[::-1], self.name, self._inputs, self._outputs, constants)
        opsets = [helper.make_opsetid("", OPSET)]
        if self.kernels:
            opsets.append(helper.make_opsetid(PLUGINS, 1))
        model = helper.make_model(graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="unips")
        onnx.checker.check_model(model)
        return model
