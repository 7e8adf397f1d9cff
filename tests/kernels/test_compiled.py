"""What the compiler makes of the kernels, and how TensorRT would launch them. None of this needs a GPU."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import triton

from unips_kernels import catalogue
from unips_kernels.aot import ARCHITECTURES

STATIC_SHARED = 48 << 10  # more would need an opt-in from whoever launches the kernel


def test_every_kernel_compiles_without_spills_and_half_precision_uses_tensor_cores(tmp_path):
    command = [sys.executable, "-m", "unips_kernels", "--out", tmp_path]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    rows = [line.split() for line in lines[1:-1]]
    assert len(rows) == len(list(catalogue.every_kernel())) * len(ARCHITECTURES)
    for name, target, registers, shared, spills, tensor_cores in rows:
        assert (tmp_path / f"{name}.{target}.cubin").read_bytes().startswith(b"\x7fELF")
        assert (int(spills), tensor_cores == "yes") == (0, "fp32" not in name), (name, target)
        assert int(registers) > 0
        assert int(shared) <= STATIC_SHARED


@pytest.fixture(scope="module")
def launches():
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, Path(__file__).with_name("plugin_probe.py")]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


@pytest.mark.parametrize(
    ("plugin", "kernel", "extras", "outputs", "grid"),
    [
        ("interaction", catalogue.forward(48, "fp16", True), [130], [[3, 48, 10, 13]], [3, 3, 1]),
        ("interaction_backward", catalogue.backward(48, "fp16", True), [130], [[3, 48, 10, 13]], [3, 3, 3]),
        ("cayley", catalogue.cayley(64), [], [[3, 16, 64], [3, 64, 16]], [3, 1, 1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_plugin_passes_what_its_ptx_takes(launches, plugin, kernel, extras, outputs, grid, tmp_path):
    launch = launches[plugin]
    assert (launch["extras"], launch["outputs"], launch["grid"][:3]) == (extras, outputs, grid)
    parameters = re.search(rf"\.entry {launch['entry']}\((.*?)\)", launch["ptx"], re.DOTALL)[1]
    passed = ["u64"] * len(launch["inputs"]) + ["u32"] * len(extras) + ["u64"] * len(outputs)
    assert re.findall(r"\.param \.(\w+)", parameters) == passed
    assert [name for name in kernel.function.arg_names if name in kernel.types] == list(kernel.types)
    assert list(kernel.types)[: len(launch["inputs"])] == launch["inputs"]
    assert f".reqntid {launch['grid'][3]}" in launch["ptx"]
    (tmp_path / "plugin.ptx").write_text(launch["ptx"])
    subprocess.run([triton.knobs.nvidia.ptxas.path, "-arch=sm_89", "plugin.ptx"], cwd=tmp_path, check=True)
