"""A model's graphs, by name."""

import onnx

from unips.inference.bundle import NANO, PAPER, ModelInfo
from unips_export.onnx.half import to_half
from unips_export.onnx.legacy import rewrites as earlier_rewrites
from unips_export.onnx.legacy import unet_graphs as earlier_unet
from unips_export.onnx.nano import mit_graph as nano_mit
from unips_export.onnx.nano import unet_graphs as nano_unet
from unips_export.onnx.nano.rewrites import onnx_cell_order
from unips_export.onnx.paper import mit_graph as paper_mit
from unips_export.onnx.paper import unet_graphs as paper_unet
from unips_export.onnx.ports import CONTEXT, DOC_STRINGS
from unips_export.onnx.writer import Graph, Kernels
from unips_model.legacy.unet import EarlierUNet
from unips_model.models import Model
from unips_model.paper.network import UniPS


def make_graph(name: str, model: Model, kernels: Kernels = None) -> onnx.ModelProto:
    """Write the graph called `name`, which is one of `bundle.GRAPHS` or of `native.PROGRAMS`."""
    doc_strings = DOC_STRINGS[PAPER if isinstance(model, UniPS) else NANO]
    graph = Graph(name, kernels, lambda port: doc_strings.get(port, CONTEXT))
    if isinstance(model, UniPS):
        if name == "mit":
            paper_mit.mit(graph, model.mit, model.config)
        else:
            getattr(paper_unet, name)(graph, model.unet)
    elif name == "mit":
        nano_mit.mit(graph, model.mit)
    elif isinstance(model.unet, EarlierUNet):
        getattr(earlier_unet, name)(graph, earlier_rewrites.onnx_cell_order(model.unet))
    else:
        getattr(nano_unet, name)(graph, onnx_cell_order(model.unet))
    return graph.model()


def graph_in(precision: str, name: str, model: Model, info: ModelInfo, kernels: Kernels) -> onnx.ModelProto:
    """The graph for a GPU: in fp16 if that is asked for and the graph allows it, and otherwise in fp32."""
    graph = make_graph(name, model, kernels)
    return to_half(graph) if precision == "fp16" and info.allows_half(name) else graph
