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
report = {}
for plugin, shape in (
    ("interaction", (3, 48, 10, 13)),
    ("interaction_backward", (3, 48, 10, 13)),
    ("cayley", (3, 16, 64)),
):
    definition = trtp._lib.QDP_REGISTRY[f"unips::{plugin}"]
    dtype, width = (trt.float32, 64) if plugin == "cayley" else (trt.float16, 48)
    inputs = [trtp.from_shape_expr(shape, dtype) for _ in definition.input_tensor_names]
    outputs = definition.register_func(*inputs, width=width)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    entry, ptx, launch, extras = definition.aot_impl_func(*inputs, width, outputs, 0)
    report[plugin] = {
        "entry": entry,
        "ptx": ptx,
        "inputs": definition.input_tensor_names,
        "extras": [extra._expr.value for extra in extras if isinstance(extra, trtp.SymInt32)],
        "outputs": [[size._expr.value for size in output.shape_expr] for output in outputs],
        "grid": [getattr(launch, name)._expr.value for name in ("grid_x", "grid_y", "grid_z", "block_x")],
    }
print(json.dumps(report))
