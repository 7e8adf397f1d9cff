"""Reading programs of versions 1 to 3, which had ops that later versions replaced."""

from typing import Any

Node = dict[str, Any]


def _norm_factors(node: Node) -> list[Node]:
    """`norm_statistics` of version 2 gave the same two results, and two more that only a backward pass reads."""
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


def _after_moments(node: Node, images: list[str], op: str, others: list[str]) -> list[Node]:
    """Version 4 takes a group norm's moments in an op of their own."""
    moments = f"{node['outputs'][0]} moments"
    return [
        {"op": "moments", "inputs": images, "outputs": [moments], "options": {}, "chain": []},
        node | {"op": op, "inputs": [moments, *others]},
    ]


def _norm_statistics(node: Node) -> list[Node]:
    image, *others = node["inputs"]
    return _after_moments(node, [image, image], "norm_from_moments", others)


def _norm_slopes(node: Node) -> list[Node]:
    return _after_moments(node, node["inputs"][:2], "norm_backward_from_moments", node["inputs"][2:])


_UPGRADES = {
    "norm_factors": _norm_factors,
    "linear_attention": _linear_attention,
    "norm_statistics": _norm_statistics,
    "norm_slopes": _norm_slopes,
}


def upgrade_nodes(nodes: list[Node]) -> list[Node]:
    """The same program, with only the current ops."""
    upgraded = []
    for node in nodes:
        upgrade = _UPGRADES.get(node["op"])
        upgraded += upgrade_nodes(upgrade(node)) if upgrade else [node]
    return upgraded
