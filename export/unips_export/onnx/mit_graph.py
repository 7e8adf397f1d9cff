"""MiT's graph, for any band count up to 16, with the Cayley solve inside. It is always fp32."""

from typing import cast

import numpy as np
import torch
from torch import nn

from unips.fusion.statistics.mosaic import MOSAIC
from unips_export.onnx import ops
from unips_export.onnx.blocks import linear
from unips_export.onnx.rewrites import array, weights
from unips_export.onnx.writer import Graph, Value
from unips_model.config import EXPERTS
from unips_model.mit import Attention, Layer, MiT, patch_positions


def _layer_norm(x: Value, norm: nn.Module) -> Value:
    weight, bias = weights(norm)
    return x.op("LayerNormalization", weight, np.asarray(bias), axis=-1, epsilon=cast(nn.LayerNorm, norm).eps)


def _attention(queries: Value, tokens: Value, attention: Attention) -> Value:
    inner = attention.query.out_features
    q, k, v = (
        linear(x, part).along("Reshape", [0, 0, attention.heads, inner // attention.heads]).op("Transpose", perm=order)
        for x, part, order in (
            (queries, attention.query, [0, 2, 1, 3]),
            (tokens, attention.key, [0, 2, 3, 1]),
            (tokens, attention.value, [0, 2, 1, 3]),
        )
    )
    attended = ((q * (inner / attention.heads) ** -0.5) @ k).op("Softmax", axis=-1) @ v
    return linear(attended.op("Transpose", perm=[0, 2, 1, 3]).along("Reshape", [0, 0, inner]), attention.out)


def _summarise(mosaic: Value, model: MiT) -> Value:
    """MiT's transformer: the mosaic [N,B,256,256] → its summary h, [N,1,width]."""
    graph = mosaic.graph
    embed, bias = weights(model.embed)
    width, patch = len(embed), embed.shape[-1]
    side = MOSAIC // patch
    patches = mosaic.along("Reshape", [0, -1, patch, side, patch]).op("Transpose", perm=[0, 1, 3, 2, 4])
    tokens = patches.along("Reshape", [0, -1, patch * patch]) @ embed.reshape(width, -1).T
    patch_embedding = array(patch_positions(side, side, width, torch.device("cpu"))).reshape(-1, width)
    positions = graph.constant(
        (array(model.band_positions) + patch_embedding + np.asarray(bias)).reshape(1, -1, width), np.float32
    )
    start, axis = (graph.constant([index], np.int64) for index in (0, 1))
    tokens = tokens + positions.op("Slice", start, tokens.shape(start=1, end=2), axis)

    for layer in model.layers:
        if isinstance(layer, Layer):
            normed = _layer_norm(tokens, layer.norm)
            tokens = tokens + _attention(normed, normed, layer.attention)
            tokens = tokens + linear(ops.gelu(linear(_layer_norm(tokens, layer.mlp[0]), layer.mlp[1])), layer.mlp[3])
        else:
            tokens = _layer_norm(tokens, layer)
    return _attention(graph.constant(array(model.query), np.float32), tokens, model.pool)


def ranking(logits: Value) -> Value:
    """[N,1,16] → [N,16,16], whose row i picks the expert of rank i. Ties go by index on every engine."""
    graph, column = logits.graph, ops.flip(logits, 3)

    def compare(kind: str, a: Value, b: Value) -> Value:
        return graph.node(kind, [a, b], [np.dtype(bool)])[0].cast(np.float32)

    ahead = compare("Greater", column, logits) + compare("Equal", column, logits) * np.triu(np.ones((EXPERTS,) * 2), 1)
    return compare("Equal", ahead.along("ReduceSum", [1]), graph.constant(np.arange(EXPERTS)[:, None], np.float32))


def solve(matrix: Value, right: Value, columns: int) -> Value:
    """Gauss-Jordan on [N,16,16] and [N,16,columns], unrolled. A positive definite symmetric part needs no pivoting."""
    both = matrix.op("Concat", right, axis=2)
    for index, unit in enumerate(np.eye(EXPERTS)):
        row, column = (both.along("Slice", [index], [index + 1], [axis]) for axis in (1, 2))
        # As one matrix product. Given a chain of elementwise updates, TensorRT-RTX's builder never finishes.
        both = (
            (column - unit[:, None]) / row.along("Slice", [index], [index + 1], [2]) * -unit + np.eye(EXPERTS)
        ) @ both
    return both.along("Slice", [EXPERTS], [EXPERTS + columns], [2])


def cayley(rows: Value, mask: Value, latent: int) -> list[Value]:
    """Rows [N,16,C] and the band mask [N,16] → T [N,16,C] and T* [N,C,16], zero past the last band.

    Padding A with zeros gives diag(Q, I), so one size of solve serves every band count.
    """
    if rows.graph.kernels == "tensorrt":
        return rows.graph.plugin("cayley", [rows, mask], latent, outputs=2)
    identity, widen = np.eye(EXPERTS), np.eye(EXPERTS, latent)
    down, across = mask.along("Unsqueeze", [2]), mask.along("Unsqueeze", [1])
    rows = rows * down
    square = rows.along("Slice", [0], [EXPERTS], [2]) * across
    skew = square - ops.flip(square, 3)
    rotation = solve(skew + identity, skew * -1 + identity, EXPERTS) * down
    forward = rows * ((across @ widen) * -1 + 1) + rotation @ widen
    gram = forward @ ops.flip(forward, 3) + (down * -1 + 1) * identity
    return [forward, ops.flip(solve(gram, forward, latent), 3)]


def mit(graph: Graph, model: MiT) -> None:
    """Write the graph from a mosaic to the mapping T and its inverse T*."""
    mosaic = graph.input("mosaic", ["batch", "bands", MOSAIC, MOSAIC])
    summary = _summarise(mosaic, model)
    experts = model.experts
    _, inner, latent = experts.out.shape
    hidden = ops.silu(linear(summary, experts.gate)) * linear(summary, experts.hidden)
    rows = (hidden.along("Reshape", [0, EXPERTS, 1, inner]) @ array(experts.out)).along("Squeeze", [2])
    rows = ranking(linear(summary, model.router)) @ rows

    count = mosaic.shape(start=1, end=2).cast(np.float32)
    mask = (count - np.arange(EXPERTS)[None]).op("Clip", 0, 1).op("Expand", rows.shape(end=2))
    forward, inverse = cayley(rows, mask, latent)
    graph.output("mapping", forward, ["batch", EXPERTS, latent])
    graph.output("inverse", inverse, ["batch", latent, EXPERTS])
