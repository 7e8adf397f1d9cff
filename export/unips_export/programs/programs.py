"""Lowering a graph to a program for the native back end, with pixelwise ops chained to the kernel before them."""

import json
from collections import Counter
from typing import Any

import numpy as np
import onnx
import safetensors.numpy
from onnx import helper, numpy_helper

from unips.inference.backends.native import FIRST_STEP, PROGRAMS, SINGLE_STEP
from unips.inference.backends.native.calls import PANEL
from unips.inference.backends.native.ops import uses_winograd
from unips.inference.backends.native.program import VERSION
from unips.inference.backends.native.table import OPERATIONS
from unips_export.onnx.catalogue import make_graph
from unips_model.legacy.config import EarlierConfig
from unips_model.models import Model
from unips_model.nano.config import NanoConfig
from unips_model.variants import Config

FROM_ONNX = {operation.onnx: name for name, operation in OPERATIONS.items() if operation.onnx}
POINTWISE = {"side": 1, "stride": 1}
Node = dict[str, Any]
Link = list[str | None]


class NoKernelError(Exception):
    """The native back end cannot run a model, which the other back ends can."""


def _check_widths(config: Config) -> None:
    latent = config.latent * (config.unshuffle**2 if isinstance(config, NanoConfig) else 1)
    for name, channels in (("width", config.width), ("latent", latent)):
        if channels % PANEL:
            raise NoKernelError(
                f"its {name} has {channels} channels, and the native kernels need a multiple of {PANEL}"
            )


def make_programs(model: Model) -> dict[str, bytes]:
    """The contents of each program that this model can have. Raises `NoKernelError` if it can have none."""
    _check_widths(config := model.config)
    possible = {FIRST_STEP: False, SINGLE_STEP: False}
    if isinstance(config, NanoConfig):
        possible = {"guided_step": config.latent % PANEL == 0, SINGLE_STEP: not isinstance(config, EarlierConfig)}
    return {name: lower(make_graph(name, model, "native")) for name in PROGRAMS if possible.get(name, True)}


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
    if kind not in OPERATIONS and kind not in FROM_ONNX:
        raise NoKernelError(f"the native kernels have no op {kind}")
    if kind in FROM_ONNX:
        return _node(FROM_ONNX[kind], inputs[:1], outputs, **{k: v for k, v in options.items() if k == "blocksize"})
    operation = OPERATIONS[kind]
    if kind[0].isupper() and not operation.link and kind != "Identity" and images.intersection(inputs):
        raise NoKernelError(f"the native kernels have no op {kind} for images")
    if operation.link and images.intersection(inputs):
        image, *others = sorted(inputs, key=lambda name: name not in images)
        operand, weights = [*others, None, None][:2]
        return _node("copy", [image], outputs) | {"chain": [[kind, operand, weights]]}
    return _node(kind, inputs, outputs, **{k: v.decode() if isinstance(v, bytes) else v for k, v in options.items()})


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


def _is_direct(node: Node, constants: dict[str, Any]) -> bool:
    """Whether this is a convolution that a chain can do."""
    if node["op"] != "convolve" or node["options"]["stride"] != 1:
        return False
    return node["options"] == POINTWISE or not uses_winograd(constants[node["inputs"][1]], 1)


def _can_hold(producer: Node, node: Node, nodes: list[Node]) -> bool:
    """Whether only `node` reads the producer's result, a pixel at a time, and has the same number of channels."""
    name = producer["outputs"][0]
    others = (other for other in nodes if other is not node)
    if producer["op"] != "convolve" or any(name in x["inputs"] or name in (y[1] for y in x["chain"]) for x in others):
        return False
    ops = {op for op, operand, _ in node["chain"] if operand == name}
    in_windows = "convolve" in ops or (node["inputs"][0] == name and node["options"] != POINTWISE)
    return not in_windows and bool(ops & {"Add", "Mul", "interaction"})


def _hold_in_chains(nodes: list[Node], constants: dict[str, Any]) -> None:
    """Append each direct convolution to the chains of the kernels that only it reads, so that those store nothing."""
    for node in list(nodes):
        while _is_direct(node, constants):
            producers = [producer for producer in nodes if producer is not node and _can_hold(producer, node, nodes)]
            if not producers:
                break
            # One that is direct itself goes first, since it can then be appended to another.
            producer = max(producers, key=lambda x: (_is_direct(x, constants), x["options"] == POINTWISE))
            nodes.remove(producer)
            start = "pointwise" if node["options"] == POINTWISE else "convolve"
            links = [["hold", producer["outputs"][0], None], [start, *node["inputs"]]]
            node.update(producer, outputs=node["outputs"], chain=[*producer["chain"], *links, *node["chain"]])


def _measure_in_convolutions(nodes: list[Node], constants: dict[str, Any]) -> None:
    """Let a Winograd convolution take its own result's moments, as a second output, while that is in the cache."""
    producers = {node["outputs"][0]: node for node in nodes}
    for node in [node for node in nodes if node["op"] == "moments" and len(set(node["inputs"])) == 1]:
        producer = producers.get(node["inputs"][0], node)
        weight = constants.get(producer["inputs"][1]) if producer["op"] in ("convolve", "convolve_source") else None
        if weight is not None and uses_winograd(weight, producer["options"].get("stride", 1)):
            nodes.remove(node)
            producer["outputs"] = [*producer["outputs"], *node["outputs"]]
            producer["options"] = producer["options"] | {"measure": True}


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
    _hold_in_chains(nodes, constants)
    _measure_in_convolutions(nodes, constants)
    metadata = {"version": str(VERSION), "nodes": json.dumps([*map(_with_stored_names, nodes)], separators=(",", ":"))}
    return safetensors.numpy.save(constants, metadata)
