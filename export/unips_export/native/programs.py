"""Lowering a graph to a program for the native back end, with pixelwise ops chained to the kernel before them."""

import json
from collections import Counter
from typing import Any

import numpy as np
import onnx
import safetensors.numpy
from onnx import helper, numpy_helper

from unips.inference.backends.native import PROGRAMS
from unips.inference.backends.native.calls import LINKS, PANEL
from unips.inference.backends.native.program import CHAINED, VERSION
from unips_model.config import Config

RENAMED = {"SpaceToDepth": "unshuffle", "DepthToSpace": "shuffle", "Resize": "double", "AveragePool": "halve"}
# How many of an op's outputs are images, where not all are. The rest are statistics.
IMAGE_OUTPUTS = {"norm_statistics": 0, "norm_slopes": 0, "attention_means": 0, "mismatch": 1}
POINTWISE = {"side": 1, "stride": 1}
Node = dict[str, Any]
Link = list[str | None]


def programs_for(config: Config) -> list[str]:
    """Those whose images all have whole panels of channels."""
    if config.width % PANEL or config.latent * config.unshuffle**2 % PANEL:
        return []
    return [name for name in PROGRAMS if name != "guided_step" or config.latent % PANEL == 0]


def _is_image(port: onnx.ValueInfoProto) -> bool:
    sides = [dim.dim_param.partition("_")[0] for dim in port.type.tensor_type.shape.dim[2:]]
    return sides == ["height", "width"]


def _node(op: str, inputs: list[str], outputs: list[str], **options: Any) -> Node:
    return {"op": op, "inputs": inputs, "outputs": outputs, "options": options, "chain": []}


def _translate(node: onnx.NodeProto, images: set[str]) -> Node:
    kind, inputs, outputs = node.op_type, list(node.input), list(node.output)
    options = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if kind == "Conv":
        result = _node("convolve", inputs[:2], outputs, side=options["kernel_shape"][0], stride=options["strides"][0])
        return result | {"chain": [["Add", bias, None] for bias in inputs[2:]]}
    if kind in RENAMED:
        return _node(RENAMED[kind], inputs[:1], outputs, **{k: v for k, v in options.items() if k == "blocksize"})
    if kind in ("interaction", "add_scaled"):
        return _node("copy", inputs[:1], outputs) | {"chain": [[kind, *inputs[1:]]]}
    if kind in LINKS and images.intersection(inputs):
        first, *others = sorted(inputs, key=lambda name: name not in images)
        return _node("copy", [first], outputs) | {"chain": [[kind, others[0] if others else None, None]]}
    return _node(kind, inputs, outputs, **options)


def _as_links(node: Node, given: str, constants: dict[str, Any]) -> list[Link] | None:
    """The node's work as a chain that starts from its input `given`, if it can be done a pixel at a time."""
    first, chain = node["inputs"][0], node["chain"]
    if node["op"] == "copy":
        if given == first:
            return chain
        op, operand, _ = chain[0]
        return [[op, first, None]] if op in ("Add", "Mul") and operand == given else None
    if node["op"] == "convolve" and node["options"] == POINTWISE and given == first and node["inputs"][1] in constants:
        rows, columns = constants[node["inputs"][1]].shape[:2]
        return [["project", None, node["inputs"][1]], *chain] if rows == columns else None
    return None


def _join(nodes: list[Node], node: Node, readers: Counter[str], constants: dict[str, Any]) -> Node:
    """Chain `node` to the latest kernel that only it reads, which moves down here, after the node's other operands."""
    sole = [n for n in nodes if n["op"] in CHAINED and readers[n["outputs"][0]] == 1]
    for host in reversed(sole):
        if links := _as_links(node, host["outputs"][0], constants):
            nodes.remove(host)
            # A sum with a 1×1 convolution needs no image in between.
            bare = [n for n in sole if n["options"] == POINTWISE and links[0][:2] == ["Add", n["outputs"][0]]]
            if bare and all(op == "Add" for op, _, _ in bare[0]["chain"] if op != "add_projected"):
                nodes.remove(bare[0])
                links = [["add_projected", *bare[0]["inputs"]], *bare[0]["chain"]]
            return host | {"outputs": node["outputs"], "chain": [*host["chain"], *links]}
    return node


def lower(model: onnx.ModelProto) -> bytes:
    """`model` is a graph that was written for the native kernels."""
    graph, nodes = model.graph, list[Node]()
    constants = {tensor.name: np.array(numpy_helper.to_array(tensor), ndmin=1) for tensor in graph.initializer}
    readers = Counter(name for node in graph.node for name in node.input)
    images = {port.name for port in graph.input if _is_image(port)}
    for source in graph.node:
        node = _translate(source, images)
        if images.intersection(source.input):
            images.update(source.output[: IMAGE_OUTPUTS.get(node["op"])])
        nodes.append(_join(nodes, node, readers, constants))
    metadata = {"version": str(VERSION), "nodes": json.dumps(nodes, separators=(",", ":"))}
    return safetensors.numpy.save(constants, metadata)
