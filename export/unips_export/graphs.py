"""A model's graphs, by name."""

import onnx

from unips_export import mit_graph, unet_graphs
from unips_export.graph import Graph
from unips_export.rewrites import onnx_cell_order
from unips_model.network import UniPS


def make_graph(name: str, model: UniPS, plugins: bool = False) -> onnx.ModelProto:
    """One of `bundle.GRAPHS`. With `plugins`, the fused kernels stand in for the ops that they replace."""
    graph = Graph(name, plugins)
    if name == "mit":
        mit_graph.mit(graph, model.mit)
    else:
        getattr(unet_graphs, name)(graph, onnx_cell_order(model.unet))
    return graph.model()
