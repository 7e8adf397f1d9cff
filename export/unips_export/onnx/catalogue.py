"""A model's graphs, by name."""

import onnx

from unips_export.onnx import mit_graph, unet_graphs
from unips_export.onnx.rewrites import onnx_cell_order
from unips_export.onnx.writer import Graph, Kernels
from unips_model.network import UniPS


def make_graph(name: str, model: UniPS, kernels: Kernels = None) -> onnx.ModelProto:
    """Write the graph called `name`, which is one of `bundle.GRAPHS` or of `native.PROGRAMS`."""
    graph = Graph(name, kernels)
    if name == "mit":
        mit_graph.mit(graph, model.mit)
    else:
        getattr(unet_graphs, name)(graph, onnx_cell_order(model.unet))
    return graph.model()
