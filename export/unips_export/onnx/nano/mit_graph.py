"""MiT's graph, for any band count up to 16, with the Cayley solve inside. It is always fp32."""

from typing import cast

import numpy as np
import torch
from torch import nn

from unips.fusion.statistics.mosaic import MOSAIC
from unips_export.onnx import ops
from unips_export.onnx.mapping import band_mask, cayley, ranking, write_mapping
from unips_export.onnx.ops import linear
from unips_export.onnx.weights import array, weights
from unips_export.onnx.writer import Graph, Value
from unips_model.mapping import EXPERTS
from unips_model.nano.mit import Attention, Layer, MiT, patch_positions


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


def mit(graph: Graph, model: MiT) -> None:
    """Write the graph from a mosaic to the mapping T and its inverse T*."""
    mosaic = graph.input("mosaic", ["batch", "bands", MOSAIC, MOSAIC])
    summary = _summarise(mosaic, model)
    experts = model.experts
    _, inner, latent = experts.out.shape
    hidden = ops.silu(linear(summary, experts.gate)) * linear(summary, experts.hidden)
    rows = (hidden.along("Reshape", [0, EXPERTS, 1, inner]) @ array(experts.out)).along("Squeeze", [2])
    rows = ranking(linear(summary, model.router)) @ rows

    mask = band_mask(mosaic.shape(start=1, end=2).cast(np.float32), rows)
    write_mapping(cayley(rows, mask, latent), latent)
