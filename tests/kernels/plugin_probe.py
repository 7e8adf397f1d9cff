"""Takes the plugins through NVIDIA's real Python bindings, with the calls that TensorRT makes as it builds an engine.

Prints what each would launch. It needs a process of its own, with tensorrt_stubs.c in place of TensorRT's libraries,
and where Triton compiles and does not interpret. Only the registry and the symbolic sizes are mocks, since those live
in the libraries.
"""

import importlib
import json
import operator
import sys
from types import SimpleNamespace

import numpy as np
import tensorrt_bindings as trt

ARCHITECTURE = 89
OPERATIONS = {"SUM": operator.add, "PROD": operator.mul, "FLOOR_DIV": operator.floordiv}
DIMENSIONS = "grid_x", "grid_y", "grid_z", "block_x"


class Size:
    def __init__(self, value):
        self.value = operator.index(value)


class Registry(dict):
    def register_creator(self, creator, namespace):
        self[creator.name, creator.plugin_version, namespace] = creator

    def get_creator(self, *key):
        return self.get(key)


class Extras(dict):
    """Takes the attribute `nbSymExprs`, and the extra arguments by index."""


sizes = SimpleNamespace(constant=Size, operation=lambda op, a, b: Size(OPERATIONS[op.name](a.value, b.value)))
registry = Registry()
trt.get_plugin_registry = lambda: registry
trt.IDimensionExpr, trt.ISymExpr, trt.DimsExprs = Size, type("ISymExpr", (), {}), lambda rank: [None] * rank
sys.modules["tensorrt"] = trt
trtp = sys.modules["tensorrt.plugin"] = importlib.import_module("tensorrt_bindings.plugin")
importlib.import_module("unips_kernels.plugins").register(ARCHITECTURE)


def create(name, width):
    """The plugin for an ONNX node. The parser gives each attribute the type that the plugin's creator declares."""
    creator = registry.get_creator(name, "1", "unips")
    (declared,) = creator.field_names
    value = np.array([width], declared.type.name.lower())
    fields = trt.PluginFieldCollection([trt.PluginField(declared.name, value, declared.type)])
    request = trt.QuickPluginCreationRequest.STRICT_AOT
    return creator.create_plugin(name, "unips", fields, trt.TensorRTPhase.BUILD, request)


def describe(shape, dtype, layout=trt.TensorFormat.LINEAR):
    port = trt.DynamicPluginTensorDesc()
    port.desc.dims, port.desc.type, port.desc.format = shape, dtype, layout
    return port


def launch(plugin, inputs, ports):
    """What the plugin would launch, once TensorRT has chosen the types and layouts of its `ports`."""
    count, settings, extras = len(inputs), SimpleNamespace(), Extras()
    plugin.configure_plugin(ports[:count], ports[count:])
    plugin.set_tactic(next(iter(plugin.get_valid_tactics()), 0))
    plugin.get_launch_params(inputs, ports, count, settings, extras, sizes)
    entry, ptx = plugin.get_kernel(*([port.desc for port in side] for side in (ports[:count], ports[count:])))
    return {
        "entry": entry,
        "ptx": ptx.decode(),
        "extras": [extras[index].expr.value for index in range(extras.nbSymExprs)],
        "outputs": [list(port.desc.dims) for port in ports[count:]],
        "grid": [getattr(settings, name).expr.value for name in DIMENSIONS],
        "layouts": [port.desc.format.name for port in ports],
    }


def probe(name, width, shape, dtype):
    """A launch for each combination of layouts that the plugin offers. `shape` and `dtype` are its first input's."""
    plugin, names = create(name, width).clone(), trtp._lib.QDP_REGISTRY[f"unips::{name}"].input_tensor_names
    others = {"weight": (width, 4 * width), "bias": (width,), "mask": shape[:2], "biases": (2, width)}
    if name == "series_backward":
        others["gradient"] = shape[0], 3 * width, *shape[2:]
    full = "biases" if name.startswith("series") else "b"
    shapes = [others.get(each, shape) for each in names]
    types = [trt.float32 if each == full else dtype for each in names]
    inputs = [[Size(size) for size in each] for each in shapes]
    types = types + plugin.get_output_data_types(types, [len(each) for each in shapes])
    shapes += [[size.value for size in each] for each in plugin.get_output_shapes(inputs, [], sizes)]
    offers = plugin.get_supported_format_combinations(list(map(describe, shapes, types)), len(names))
    launches = []
    for start in range(0, len(offers), len(shapes)):
        offer = offers[start : start + len(shapes)]
        assert [port.type for port in offer] == types
        ports = list(map(describe, shapes, types, [port.format for port in offer]))
        launches.append(launch(plugin, inputs, ports) | {"inputs": names})
    return launches


report = {
    name: probe(name, 48, (3, 48, 10, 13), trt.float16)
    for name in ("interaction", "interaction_backward", "series", "series_backward")
}
print(json.dumps(report | {"cayley": probe("cayley", 64, (3, 16, 64), trt.float32)}))
