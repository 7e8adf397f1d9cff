"""Lowering a graph to a program for the native back end, with pixelwise ops chained to the kernel before them."""

import json
from collections import Counter
from typing import Any

import numpy as np
import onnx
import safetensors.numpy
from onnx import helper, numpy_helper

from unips.inference.backends.native import PROGRAMS
from unips.inference.backends.native.calls import PANEL
from unips.inference.backends.native.program import VERSION
from unips.inference.backends.native.table import OPERATIONS
from unips_model.config import Config

FROM_ONNX = {operation.onnx: name for name, operation in OPERATIONS.items() if operation.onnx}
POINTWISE = {"side": 1, "stride": 1}
Node = dict[str, Any]
Link = list[str | None]


def programs_for(config: Config) -> list[str]:
    """The programs that this model can have: those in which every channel count is a multiple of PANEL."""
    if config.width % PANEL or config.latent * config.unshuffle**2 % PANEL:
        return []
    return [name for name in PROGRAMS if name != "guided_step" or config.latent % PANEL == 0]


def _is_image(port: onnx.ValueInfoProto) -> bool:
    sides = [dim.dim_param.partition("_")[0] for dim in port.type.tensor_type.shape.dim[2:]]
    return sides == ["height", "width"]


def _node(op: str, inputs: list[str], outputs: list[str], **options: Any) -> Node:
    return {"op": op, "inputs": inputs, "outputs": outputs, "options": options, "chain": []}


def _translate(node: onnx.NodeProto, images: set[str]) -> Node:
    """An ONNX node as a program's node. A pixelwise op on any of the `images` becomes a copy with a chain of one."""
    kind, inputs, outputs = node.op_type, list(node.input), list(node.output)
    options = {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}
    if kind == "Conv":
        result = _node("convolve", inputs[:2], outputs, side=options["kernel_shape"][0], stride=options["strides"][0])
        return result | {"chain": [["Add", bias, None] for bias in inputs[2:]]}
    if kind in FROM_ONNX:
        return _node(FROM_ONNX[kind], inputs[:1], outputs, **{k: v for k, v in options.items() if k == "blocksize"})
    if OPERATIONS[kind].link and images.intersection(inputs):
        image, *others = sorted(inputs, key=lambda name: name not in images)
        operand, weights = [*others, None, None][:2]
        return _node("copy", [image], outputs) | {"chain": [[kind, operand, weights]]}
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


def _fuse(nodes: list[Node], node: Node, readers: Counter[str], constants: dict[str, Any]) -> Node:
    """Fuse `node` into the chain of the latest kernel whose result only it reads, if there is one.

    That kernel leaves `nodes` and is returned in the node's place, so that it runs after the node's other operands.
    """
    candidates = [n for n in nodes if OPERATIONS[n["op"]].chained and readers[n["outputs"][0]] == 1]
    for producer in reversed(candidates):
        if links := _as_links(node, producer["outputs"][0], constants):
            nodes.remove(producer)
            # A sum with a 1×1 convolution needs no image in between.
            addends = [n for n in candidates if n["options"] == POINTWISE and links[0][:2] == ["Add", n["outputs"][0]]]
            if addends and all(op == "Add" for op, _, _ in addends[0]["chain"] if op != "add_projected"):
                nodes.remove(addends[0])
                links = [["add_projected", *addends[0]["inputs"]], *addends[0]["chain"]]
            return producer | {"outputs": node["outputs"], "chain": [*producer["chain"], *links]}
    return node


def _with_stored_names(node: Node) -> Node:
    chain = [[OPERATIONS[op].stored or op, *operands] for op, *operands in node["chain"]]
    return node | {"op": OPERATIONS[node["op"]].stored or node["op"], "chain": chain}


def lower(model: onnx.ModelProto) -> bytes:
    """The contents of a program's file, from a graph that was written for the native kernels."""
    graph, nodes = model.graph, list[Node]()
    constants = {tensor.name: np.array(numpy_helper.to_array(tensor), ndmin=1) for tensor in graph.initializer}
    readers = Counter(name for node in graph.node for name in node.input)
    images = {port.name for port in graph.input if _is_image(port)}
    for source in graph.node:
        node = _translate(source, images)
        if images.intersection(source.input):
            images.update(source.output[: OPERATIONS[node["op"]].images])
        nodes.append(_fuse(nodes, node, readers, constants))
    metadata = {"version": str(VERSION), "nodes": json.dumps([*map(_with_stored_names, nodes)], separators=(",", ":"))}
    return safetensors.numpy.save(constants, metadata)
