"""Converting a graph's tensors to fp16. A strongly typed TensorRT engine takes its precision from their types.

Only products with weights are moved to fp16, and cheap ops follow their inputs. So the graph's inputs and outputs,
the time embedding, the norms' statistics, softmax, attention's sums and the geometric term all stay fp32.
"""

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from unips.errors import ModelError

HALF, FULL = TensorProto.FLOAT16, TensorProto.FLOAT
WEIGHTED = {"Conv", "MatMul"}
# The inputs of each fused kernel that become fp16. `nano`'s PAN features stay fp32, since they feed the geometric term.
HALF_INPUTS = {
    "interaction": (0, 2, 3),
    "interaction_backward": (0, 1, 3),
    "series": (0, 1),
    "norm_sums": (0,),
    "norm_silu": (0, 5),
    "norm_silu_with_pan": (0,),
    "biased_gelu": (0,),
    "bridge_update": (0,),
    "modulated_silu": (),
    "attention_context": (0, 1),
    "attention": (0, 1),
}
FULL_OUTPUTS = {"norm_sums", "attention_context", "bridge_update"}  # These kernels give fp32.
HOISTED = "stem", "final_first", "final_skip"
# These run in fp16 if their inputs are already fp16.
FOLLOWERS = {"Add", "Mul", "Div", "Sigmoid", "Erf", "Reshape", "Transpose", "Resize", "DepthToSpace", "SpaceToDepth"}
FOLLOWERS |= {"Concat", "full_attention", "silu", "gelu", "silu_backward", "gelu_backward"}


def to_half(model: onnx.ModelProto) -> onnx.ModelProto:
    """The same graph, with fp16 weights and the casts that they need."""
    graph, nodes = model.graph, []
    constants = {tensor.name: tensor for tensor in graph.initializer}
    floats = {name for name, tensor in constants.items() if tensor.data_type == FULL}
    from_images = {port.name for port in graph.input if port.type.tensor_type.elem_type == FULL} - {"optics", "mapping"}
    halves: set[str] = set()
    converted: dict[str, str] = {}

    def convert(name: str, kind: int) -> str:
        """The name of this tensor in the type `kind`, after a cast if it has the other."""
        if (name in halves) == (kind == HALF):
            return name
        if name not in converted:
            converted[name] = f"{name}_{'half' if kind == HALF else 'full'}"
            if name in constants:
                values = numpy_helper.to_array(constants[name])
                if np.abs(values).max() > np.finfo(np.float16).max:
                    raise ModelError(f"a weight of the {graph.name} graph is too large for fp16: use --precision fp32")
                constants[converted[name]] = numpy_helper.from_array(values.astype(np.float16), converted[name])
            else:
                nodes.append(helper.make_node("Cast", [name], [converted[name]], converted[name], to=kind))
        return converted[name]

    for original in graph.node:
        node = onnx.NodeProto()
        node.CopyFrom(original)
        kind, inputs = node.op_type, list(node.input)
        data = inputs[:1] if kind in ("Reshape", "Resize") else inputs
        # A sum with a part that `condition` hoisted is a convolution's result, which would have been fp16.
        if kind in HALF_INPUTS or (kind == "Add" and inputs[0] in halves and inputs[1] in HOISTED):
            half = True
        elif kind in WEIGHTED:
            half = bool(floats.intersection(data) and from_images.intersection(data))
        else:
            half = (
                kind in FOLLOWERS and bool(halves.intersection(data)) and all(x in halves or x in floats for x in data)
            )
        for index, name in enumerate(data if kind != "Shape" else ()):
            node.input[index] = convert(name, HALF if half and index in HALF_INPUTS.get(kind, [index]) else FULL)
        if kind == "modulated_silu":  # It has no fp16 input to take its type from.
            node.attribute.append(helper.make_attribute("half", 1))
        if half and kind not in FULL_OUTPUTS:
            halves.update(node.output)
        if from_images.intersection(data):
            from_images.update(node.output)
        nodes.append(node)

    used = {name for node in nodes for name in node.input}
    kept = [tensor for name, tensor in constants.items() if name in used]
    result = helper.make_graph(nodes, graph.name, graph.input, graph.output, kept)
    return helper.make_model(result, opset_imports=model.opset_import, ir_version=model.ir_version)
