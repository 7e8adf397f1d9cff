"""MiT's graph, for any band count up to 16 and any sides up to 1024. It is always fp32."""

from typing import cast

import numpy as np

from unips_export.onnx import ops
from unips_export.onnx.known_layers import unknown_layer
from unips_export.onnx.mapping import band_mask, cayley, identity_and_softmax, ranking, ranks, write_mapping
from unips_export.onnx.paper.layers import layer
from unips_export.onnx.weights import array, weights
from unips_export.onnx.writer import Graph, Value
from unips_model.mapping import EXPERTS
from unips_model.paper.config import PaperConfig
from unips_model.paper.mit import HEAD_WIDTH, PATCH, Attention, Expert, Layer, MiT


def _attention(queries: Value, tokens: Value, attention: Attention) -> Value:
    """The heads go one at a time, since a large image's scores take a gigabyte for each.

    Each head's query and key projections are merged, and so are its value and output projections.
    """
    projections = (
        weights(attention.query)[0],
        *np.split(weights(attention.key_value)[0], 2),
        weights(attention.out)[0].T,
    )
    columns, results = ops.flip(tokens, 3), []
    for query, key, value, out in zip(*(x.reshape(-1, HEAD_WIDTH, x.shape[1]) for x in projections), strict=True):
        shares = (queries @ (query.T @ key) @ columns).op("Softmax", axis=-1)
        results.append(shares @ tokens @ (value.T @ out))
    return sum(results[1:], results[0])


def _tokens(images: Value, model: MiT) -> Value:
    """[N,images,H,W] → the embedded patches with their positions, [N,tokens,width]."""
    graph, width = images.graph, model.embed.out_features
    zero, one, patch = (graph.constant([number], np.int64) for number in (0, 1, PATCH))
    count, rows, columns = (
        images.shape(start=1, end=2),
        images.shape(start=2, end=3) / patch,
        images.shape(start=3) / patch,
    )
    patches = images.op("Reshape", zero.op("Concat", count, rows, patch, columns, patch, axis=0))
    patches = patches.op("Transpose", perm=[0, 2, 4, 1, 3, 5]).along("Reshape", [0, -1, PATCH * PATCH])
    of_rows = graph.constant(array(model.row_positions)[:, None], np.float32).op("Slice", zero, rows, zero)
    of_columns = graph.constant(array(model.column_positions), np.float32).op("Slice", zero, columns, zero)
    positions = (of_rows + of_columns).op("Expand", count.op("Concat", one, one, one, axis=0))
    return ops.linear(patches, model.embed) + positions.along("Reshape", [1, -1, width])


def _summarise(images: Value, model: MiT) -> Value:
    """[N,images,H,W] → h, [N,1,width]."""
    tokens = _tokens(images, model)
    for module in model.layers:
        if not isinstance(module, Layer):
            raise unknown_layer(module)
        tokens = tokens + _attention(tokens, tokens, module.attention)
        tokens = tokens + layer(tokens, module.mlp)
    query = images.graph.constant(array(model.query)[None, None], np.float32)
    return query + _attention(query, tokens, model.pool)


def _expert_rows(summary: Value, model: MiT) -> Value:
    """Every expert's row, [N,16,C]."""
    experts = cast(list[Expert], model.experts)
    gates, ups, downs = (np.stack([weights(getattr(x, part))[0].T for x in experts]) for part in ("gate", "up", "down"))
    summary = summary.along("Unsqueeze", [1])
    return ((ops.silu(summary @ gates) * (summary @ ups)) @ downs).op("Relu").along("Squeeze", [2])


def choose_experts(logits: Value, bands: Value) -> Value:
    """[N,1,16] → [N,16,16], whose row i picks band i's expert, as `unips_model.paper.mit` orders them."""
    # This is 0 for the best B − 1, 1 for the B-th best, and 2 for the others.
    tier = (ranks(logits) - bands + 2).op("Clip", 0, 2)
    return ranking(tier * -1)


def mit(graph: Graph, model: MiT, config: PaperConfig) -> None:
    """Write the graph from the PAN and x↑ to the mapping T and its inverse T*."""
    images = graph.input("mosaic", ["batch", "images", "mosaic_height", "mosaic_width"])
    bands = images.shape(start=1, end=2).cast(np.float32) - 1
    summary = _summarise(images.along("Slice", [1], [1 + EXPERTS], [1]) if model.is_cayley else images, model)
    rows = choose_experts(ops.linear(summary, model.router), bands) @ _expert_rows(summary, model)
    mapping = cayley if model.is_cayley else identity_and_softmax
    write_mapping(mapping(rows, band_mask(bands, rows), config.latent), config.latent)
