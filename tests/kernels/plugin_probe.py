"""Registers the plugins with NVIDIA's own `tensorrt.plugin`, over a stand-in for the library under it.

Prints what each would launch. It runs in a process of its own, where Triton compiles and does not interpret.
"""

import importlib.util
import json
import operator
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock


class Size:
    def __init__(self, value):
        self.value = value


trt = sys.modules["tensorrt"] = MagicMock(IDimensionExpr=Size, Dims=MagicMock(MAX_DIMS=8))
trt.DimensionOperation = SimpleNamespace(SUM=operator.add, PROD=operator.mul, FLOOR_DIV=operator.floordiv)
for name in ("V3", "V3QuickCore", "V3QuickBuild", "V3QuickRuntime", "V3QuickAOTBuild", "CreatorV3Quick"):
    setattr(trt, f"IPlugin{name}", type(name, (), {}))
trt.TensorFormat = SimpleNamespace(LINEAR="LINEAR", HWC="HWC", HWC8="HWC8")
trt.float32, trt.float16 = trt.DataType.FLOAT, trt.DataType.HALF
trt.ISymExpr = type("ISymExpr", (), {})
trt.get_plugin_registry().get_creator.return_value = None
folder = Path(importlib.util.find_spec("tensorrt_bindings").origin).with_name("plugin")
spec = importlib.util.spec_from_file_location("tensorrt.plugin", folder / "__init__.py")
trtp = trt.plugin = sys.modules["tensorrt.plugin"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(trtp)
trtp._tensor.SymIntExpr._exprBuilder = SimpleNamespace(
    constant=Size, operation=lambda op, a, b: Size(op(a.value, b.value))
)

importlib.import_module("unips_kernels.plugins").register(89)


def describe(definition, inputs, width, outputs):
    entry, ptx, launch, extras = definition.aot_impl_func(*inputs, width, outputs, 0)
    return {
        "entry": entry,
        "ptx": ptx,
        "inputs": definition.input_tensor_names,
        "extras": [extra._expr.value for extra in extras if isinstance(extra, trtp.SymInt32)],
        "outputs": [[size._expr.value for size in output.shape_expr] for output in outputs],
        "grid": [getattr(launch, name)._expr.value for name in ("grid_x", "grid_y", "grid_z", "block_x")],
    }


def probe(plugin, shape, width, dtype):
    """A launch for each combination of layouts that the plugin offers."""
    definition = trtp._lib.QDP_REGISTRY[f"unips::{plugin}"]
    names = definition.input_tensor_names
    inputs = [trtp.from_shape_expr(shape, trt.float32 if name == "b" else dtype) for name in names]
    outputs = definition.register_func(*inputs, width=width)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    if definition.autotune_func is None:
        return [describe(definition, inputs, width, outputs)]
    launches = []
    for offer in definition.autotune_func(*inputs, width, outputs):
        (combination,) = offer._get_combinations()
        for port, kind, layout in zip([*inputs, *outputs], combination.types, combination.layouts, strict=True):
            assert port.dtype == kind
            port._immutable, port._shape, port.format = False, shape, layout  # as TensorRT does before it asks
        launches.append(describe(definition, inputs, width, outputs) | {"layouts": combination.layouts})
    return launches


report = {name: probe(name, (3, 48, 10, 13), 48, trt.float16) for name in ("interaction", "interaction_backward")}
print(json.dumps(report | {"cayley": probe("cayley", (3, 16, 64), 64, trt.float32)}))
