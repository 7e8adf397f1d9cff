"""From the experts' rows to the mapping T and its inverse T*, for any band count up to 16, in one graph."""

import numpy as np

from unips_export.onnx import ops
from unips_export.onnx.writer import Value
from unips_model.mapping import EXPERTS

LOWEST_SCORE = -1e30  # It gives a row no share in a softmax.


def ranks(logits: Value) -> Value:
    """[N,1,16] → each expert's rank, [N,1,16], from 0 for the best. Ties go by index on every engine."""
    column = ops.flip(logits, 3)
    ahead = column.compare("Greater", logits) + column.compare("Equal", logits) * np.triu(np.ones((EXPERTS,) * 2), 1)
    return ahead.along("ReduceSum", [1])


def ranking(logits: Value) -> Value:
    """[N,1,16] → [N,16,16], whose row i picks the expert of rank i."""
    return ranks(logits).compare("Equal", np.arange(EXPERTS)[:, None])


def band_mask(bands: Value, rows: Value) -> Value:
    """[N,16], which is 1 for each of the first `bands` of the `rows`."""
    return (bands - np.arange(EXPERTS)[None]).op("Clip", 0, 1).op("Expand", rows.shape(end=2))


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


def _with_inverse(square: Value, rest: Value, mask: Value, latent: int) -> list[Value]:
    """T, whose first B columns are those of `square` and whose others are those of `rest`; and T*."""
    widen = np.eye(EXPERTS, latent)
    down, across = mask.along("Unsqueeze", [2]), mask.along("Unsqueeze", [1])
    forward = (rest * ((across @ widen) * -1 + 1) + square @ widen) * down
    gram = forward @ ops.flip(forward, 3) + (down * -1 + 1) * np.eye(EXPERTS)
    return [forward, ops.flip(solve(gram, forward, latent), 3)]


def cayley(rows: Value, mask: Value, latent: int) -> list[Value]:
    """Rows [N,16,C] and the band mask [N,16] → T [N,16,C] and T* [N,C,16], zero past the last band.

    Padding A with zeros gives diag(Q, I), so one size of solve serves every band count.
    """
    if rows.graph.has_plugins:
        return rows.graph.plugin("cayley", [rows, mask], latent, outputs=2)
    identity = np.eye(EXPERTS)
    square = rows.along("Slice", [0], [EXPERTS], [2]) * mask.along("Unsqueeze", [2]) * mask.along("Unsqueeze", [1])
    skew = square - ops.flip(square, 3)
    return _with_inverse(solve(skew + identity, skew * -1 + identity, EXPERTS), rows, mask, latent)


def identity_and_softmax(rows: Value, mask: Value, latent: int) -> list[Value]:
    """As `cayley`, for the mapping of the authors' public code."""
    down = mask.along("Unsqueeze", [2])
    shares = (rows + (down * -1 + 1) * LOWEST_SCORE).op("Softmax", axis=1)
    return _with_inverse(down * np.eye(EXPERTS), shares, mask, latent)


def write_mapping(matrices: list[Value], latent: int) -> None:
    """Make T and T* the graph's outputs."""
    forward, inverse = matrices
    forward.graph.output("mapping", forward, ["batch", EXPERTS, latent])
    forward.graph.output("inverse", inverse, ["batch", latent, EXPERTS])
