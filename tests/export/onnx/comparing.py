"""Running a small graph, and comparing its result and its gradient with PyTorch's."""

import torch

from unips.inference.backends.offline import import_onnxruntime
from unips_export.onnx.writer import Graph


def run(build, *tensors):
    """The outputs of a graph that `build` writes from one input for each tensor."""
    graph = Graph("test")
    outputs = build(*(graph.input(f"in{index}", ["batch", *x.shape[1:]]) for index, x in enumerate(tensors)))
    for index, (value, rank) in enumerate(outputs):
        graph.output(f"out{index}", value, [f"d{index}{axis}" for axis in range(rank)])
    session = import_onnxruntime().InferenceSession(graph.model().SerializeToString())
    return [torch.tensor(y) for y in session.run(None, {f"in{i}": x.detach().numpy() for i, x in enumerate(tensors)})]


def close(result, expected, tolerance=2e-5):
    assert (result - expected).abs().max() <= tolerance * expected.abs().max()


def check_both_ways(ours, theirs, x, *others):
    expected = theirs(x.requires_grad_(), *others)
    seed = torch.randn_like(expected)

    def build(seed, x, *others):
        y = ours(x, *others)
        return [(y, 4), (x.graph.gradient(y, seed, x), 4)]

    result, gradient = run(build, seed, x, *others)
    close(result, expected)
    close(gradient, torch.autograd.grad(expected, x, seed)[0])
