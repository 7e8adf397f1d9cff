"""Reading and running a program: a graph whose nodes are the native kernels.

A program is a safetensors file of constants. Its metadata lists the nodes, each with its `op`, `inputs`,
`outputs`, `options`, and the `chain` of [op, operand, weights] that follows it. The operand of a
`hold` names the value so far, for later ops of the same chain to read.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import safe_open

from unips.arrays import Array
from unips.errors import ModelError
from unips.inference.backends.native.legacy import upgrade_nodes
from unips.inference.backends.native.ops import Ops, pack_convolution
from unips.inference.backends.native.table import OPERATIONS

VERSION = 4
# This gives each operation's name from its stored one.
_NAMES = {operation.stored or name: name for name, operation in OPERATIONS.items()}


class Program:
    """A program that has been read, with its weights packed for the kernels, in fp32 or in bf16."""

    def __init__(self, path: Path, bf16: bool = False) -> None:
        self.bf16 = bf16
        with safe_open(path, "np") as file:
            if int(file.metadata()["version"]) > VERSION:
                raise ModelError(f"{path} is from a later release: upgrade unips")
            self.nodes = upgrade_nodes(json.loads(file.metadata()["nodes"]))
            self.constants: dict[str, Any] = {name: file.get_tensor(name) for name in list(file.keys())}
        last_readers: dict[str, Any] = {}
        for node in self.nodes:
            node["op"] = _NAMES[node["op"]]
            for index in OPERATIONS[node["op"]].packed:
                node["inputs"][index] = self._packed(node["inputs"][index], node["options"].get("stride", 1))
            node["chain"] = [
                (_NAMES[op], operand, weights and self._packed(weights)) for op, operand, weights in node["chain"]
            ]
            held = [name for op, name, _ in node["chain"] if op == "hold"]
            self.constants |= {name: number for number, name in enumerate(held, 1)}
            node["last"] = []
            operands = [name for link in node["chain"] for name in link[1:] if name]
            last_readers |= dict.fromkeys(node["inputs"] + operands, node)
        self.constants = {name: array for name, array in self.constants.items() if name in last_readers}
        for name, node in last_readers.items():
            node["last"].append(name)

    def _packed(self, name: str, stride: int = 1) -> str:
        """The name of these weights once packed. Weights that an earlier node computes are packed already."""
        if name not in self.constants:
            return name
        packed = f"{name} packed for stride {stride}"
        self.constants[packed] = pack_convolution(self.constants[name], stride, self.bf16)
        return packed

    def run(self, ops: Ops, feeds: Mapping[str, Array]) -> dict[str, Array]:
        """One image's outputs. Every other value is released after its last use, so that its memory is reused."""
        values = {**self.constants, **feeds}
        for node in self.nodes:
            kind, inputs = node["op"], [values[name] for name in node["inputs"]]
            if OPERATIONS[kind].chained:
                inputs.insert(0, [(op, *(name and values[name] for name in names)) for op, *names in node["chain"]])
            results = (OPERATIONS[kind].function or getattr(ops, kind))(*inputs, **node["options"])
            values.update(zip(node["outputs"], [results] if isinstance(results, np.ndarray) else results, strict=True))
            for name in node["last"]:
                del values[name]
        return values
