"""What the compiler makes of the kernels, and how TensorRT would launch them. None of this needs a GPU."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import triton

from tests.support import ROOT
from unips_kernels import catalogue
from unips_kernels.aot import ARCHITECTURES, OTHER_ARCHITECTURES, WARP

STATIC_SHARED = 48 << 10  # more would need an opt-in from whoever launches the kernel
KERNELS = {kernel.name: kernel for kernel in catalogue.every_kernel()}
# Only the networks of releases 0.1.0 and 0.2.0 have so wide an interaction. These bytes spill under any register limit.
KNOWN_SPILLS = {
    (f"interaction_forward_{kind}_256", "sm_120"): size
    for kind, size in (("fp16", 8), ("bf16", 8), ("hoisted_fp16", 16))
}


@pytest.fixture(scope="module", params=[32, pytest.param(256, marks=pytest.mark.thorough)])
def compiled(request, tmp_path_factory):
    """The kernels up to a width, the folder of their .cubin and .ptx files, and the rows of the report."""
    folder = tmp_path_factory.mktemp("kernels")
    command = [sys.executable, "-m", "unips_kernels", "--out", folder, "--widest", str(request.param)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    kernels = [kernel for kernel in KERNELS.values() if kernel.constants.get("WIDTH", 0) <= request.param]
    return kernels, folder, [line.split() for line in lines[1:-1]]


def each_ptx(folder, kernel):
    return [(folder / f"{kernel.name}.sm_{sm}.ptx").read_text() for sm in ARCHITECTURES]


def test_every_kernel_compiles_without_spills_and_products_use_tensor_cores(compiled):
    kernels, folder, rows = compiled
    assert len(rows) == len(kernels) * len(ARCHITECTURES)
    for name, target, registers, shared, spills, tensor_cores in rows:
        assert (folder / f"{name}.{target}.cubin").read_bytes().startswith(b"\x7fELF")
        multiplies = ("attention" in name and "merge" not in name) or ("interaction" in name and "fp32" not in name)
        assert tensor_cores == ("yes" if multiplies else "no"), (name, target)
        assert int(spills) <= KNOWN_SPILLS.get((name, target), 0), (name, target)
        assert 0 < int(registers) <= KERNELS[name].options["maxnreg"], (name, target)
        assert int(shared) <= STATIC_SHARED


def test_no_two_warps_compute_the_same_exponential(compiled):
    kernels, folder, _ = compiled
    for kernel in kernels:
        constants = kernel.constants
        if "CHUNK" in constants:
            values = constants["CHUNK"] * constants["PIXELS"] // (kernel.warps * WARP)
            exponentials = 2 if constants["HOISTED"] else 3  # one in each tanh, and the term itself
            paths = 2 if constants["HOISTED"] and not constants["CHANNELS_LAST"] else 1  # aligned, and not
            counts = {ptx.count("ex2.") for ptx in each_ptx(folder, kernel)}
            assert counts == {values * exponentials * paths}, kernel.name


def test_plugins_move_whole_vectors_and_keep_a_path_for_unaligned_rows(compiled):
    kernels, folder, _ = compiled
    for kernel in kernels:
        for ptx in each_ptx(folder, kernel) if kernel.constants.get("HOISTED") else ():
            stores = set(re.findall(r"st\.global\.(v\d)?", ptx))
            assert stores - {""} and "ld.global.v" in ptx, kernel.name
            assert ("" in stores) != kernel.constants["CHANNELS_LAST"], kernel.name


def test_every_other_gpu_has_a_ptx_version_that_targets_it_and_that_cuda_13_reads(tmp_path):
    command = [sys.executable, "-m", "unips_kernels", "--out", tmp_path, "--widest", "16", "--sm"]
    subprocess.run([*command, *map(str, OTHER_ARCHITECTURES)], check=True)
    for sm in OTHER_ARCHITECTURES:
        ptx = (tmp_path / f"cayley_fp32_16.sm_{sm}.ptx").read_text()
        assert f".target sm_{sm}" in ptx
        assert float(re.search(r"\.version (\S+)", ptx)[1]) <= 9.0


def compile_under(version, out, *runs):
    folder = Path(sys.prefix, f"triton-{version}")  # `make test` puts it here.
    if not folder.is_dir():
        pytest.skip(f"Triton {version} is not installed: run make test")
    assert list(folder.glob(f"triton-{version}.*"))
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path])}
    for flags in runs:
        subprocess.run(
            [sys.executable, "-m", "unips_kernels", "--out", out, *flags.split()], env=environment, check=True
        )
    return (out / "attention_backward_fp32_32.sm_90.ptx").read_text()


def test_the_oldest_triton_that_we_allow_compiles_every_kind_of_kernel(tmp_path):
    version = re.search(r'"triton>=([\d.]+)"', (ROOT / "pyproject.toml").read_text())[1]
    ptx = compile_under(f"{version}.0", tmp_path, "--widest 32 --sm 90", "--widest 16 --sm 80 120")
    assert ".version 8.7" in ptx  # That is its assembler's newest.


def test_so_does_the_newest(tmp_path):
    assert ".target sm_90" in compile_under("3.9.0", tmp_path, "--widest 32 --sm 90")


@pytest.fixture(scope="module")
def launches(tmp_path_factory):
    stubs = tmp_path_factory.mktemp("tensorrt")
    for library in ("nvinfer", "nvinfer_plugin", "nvonnxparser"):
        source = Path(__file__).with_name("tensorrt_stubs.c")
        subprocess.run(["cc", "-shared", "-fPIC", source, "-o", stubs / f"lib{library}.so.10"], check=True)
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, [str(stubs), os.environ.get("LD_LIBRARY_PATH")]))
    command = [sys.executable, Path(__file__).with_name("plugin_probe.py")]
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed.splitlines()[-1])  # NVIDIA's package logs a line before it


@pytest.mark.parametrize(
    ("plugin", "kernel", "extras", "outputs", "grid"),
    [
        ("interaction", catalogue.forward(48, "fp16", True), [130], [[3, 48, 10, 13]], [2, 3, 1]),
        ("interaction_backward", catalogue.backward(48, "fp16", True), [130], [[3, 48, 10, 13]], [3, 3, 3]),
        ("series", catalogue.series_forward(48, "fp16"), [130], [[3, 192, 10, 13]], [3, 3, 1]),
        ("series_backward", catalogue.series_backward(48, "fp16"), [130], [[3, 48, 10, 13]], [3, 3, 1]),
        ("cayley", catalogue.cayley(64), [], [[3, 16, 64], [3, 64, 16]], [3, 1, 1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_plugin_passes_what_its_ptx_takes(launches, plugin, kernel, extras, outputs, grid, tmp_path):
    launch = launches[plugin][-1]
    assert (launch["extras"], launch["outputs"], launch["grid"][:3]) == (extras, outputs, grid)
    parameters = re.search(rf"\.entry {launch['entry']}\((.*?)\)", launch["ptx"], re.DOTALL)[1]
    passed = ["u64"] * len(launch["inputs"]) + ["u32"] * len(extras) + ["u64"] * len(outputs)
    assert re.findall(r"\.param \.(\w+)", parameters) == passed
    assert [name for name in kernel.function.arg_names if name in kernel.types] == list(kernel.types)
    assert list(kernel.types)[: len(launch["inputs"])] == launch["inputs"]
    assert f".reqntid {launch['grid'][3]}" in launch["ptx"]
    (tmp_path / "plugin.ptx").write_text(launch["ptx"])
    subprocess.run([triton.knobs.nvidia.ptxas.path, "-arch=sm_89", "plugin.ptx"], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    ("plugin", "layouts"),
    [
        ("interaction", "HWC8 HWC LINEAR LINEAR HWC8"),
        ("interaction_backward", "HWC8 HWC8 HWC LINEAR HWC8"),
        ("series", "HWC8 HWC8 LINEAR HWC8"),
        ("series_backward", "HWC8 HWC8 HWC8 LINEAR HWC8"),
    ],
)
def test_a_plugin_has_a_kernel_for_each_layout(launches, plugin, layouts):
    linear, channels_last = launches[plugin]
    assert (set(linear["layouts"]), channels_last["layouts"]) == ({"LINEAR"}, layouts.split())
    assert "st.global.b16" in linear["ptx"]
    assert "st.global.b16" not in channels_last["ptx"]
