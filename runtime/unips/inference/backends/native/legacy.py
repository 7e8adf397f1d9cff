"""Reading programs of version 1, which had two ops that version 2 replaced."""

from typing import Any

Node = dict[str, Any]


def _norm_factors(node: Node) -> list[Node]:
    """`norm_statistics` gives the same two results, and two more that only a backward pass reads."""
    gain, offset = node["outputs"]
    return [node | {"op": "norm_statistics", "outputs": [gain, offset, f"{gain} mean", f"{gain} inverse sigma"]}]


def _linear_attention(node: Node) -> list[Node]:
    """Version 2 has an op for each of linear attention's two passes over the image."""
    (image, keys, queries, folded), (result,) = node["inputs"], node["outputs"]
    means, log_totals = f"{result} means", f"{result} log totals"
    return [
        {"op": "attention_means", "inputs": [image, keys], "outputs": [means, log_totals], "options": {}, "chain": []},
        node | {"op": "spread_context", "inputs": [image, queries, means, folded]},
    ]


_UPGRADES = {"norm_factors": _norm_factors, "linear_attention": _linear_attention}


def upgrade_nodes(nodes: list[Node]) -> list[Node]:
    """The same program, with only the current ops."""
    upgraded = []
    for node in nodes:
        upgrade = _UPGRADES.get(node["op"])
        upgraded += upgrade(node) if upgrade else [node]
    return upgraded
