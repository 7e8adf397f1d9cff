"""The command that checks a GPU: with none, and with its stages on a mock one."""

import os
import subprocess
import sys
import venv
from importlib import metadata

import pytest
import torch
from packaging.requirements import Requirement

from tests.runtime.inference.pretend_gpu import Context, pretend_engines
from tests.support import ROOT, TINIEST
from unips.errors import BackendError
from unips.inference.backends import cuda
from unips.inference.bundle import SHIPPED
from unips_export.diagnose import ptx, report, stages, timing
from unips_export.diagnose.kernels import check_kernels
from unips_kernels import ops
from unips_model.checkpoint import Checkpoint
from unips_model.models import random_model

without_gpu = pytest.mark.skipif(
    not cuda.why_unavailable() or torch.cuda.is_available(), reason="this machine has a GPU"
)
BARE_MACHINE = "torch", "triton", "numpy", "onnx", "cuda-bindings", "safetensors", "filelock", "threadpoolctl", "tqdm"
MOCK_STAGES = """
import os, sys
stage = " ".join(sys.argv[3:5])
print(f"{stage} in {os.path.expanduser('~')}/work\\n```")
if stage == "parity plugins":
    os.abort()
sys.exit(77 if stage == "kernels" else 0)
"""


@without_gpu
def test_with_no_gpu_the_driver_fails_and_the_rest_is_skipped(tmp_path, capsys):
    assert report.main(["--out", str(tmp_path / "report.md")]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("driver: FAILED: there is no usable NVIDIA GPU")
    assert [line.split(": ")[1] for line in lines[1:-1]] == ["skipped"] * 20
    assert lines[0] in (tmp_path / "report.md").read_text()


def test_a_stage_that_crashes_stops_only_those_that_need_it(tmp_path, monkeypatch, capsys):
    (tmp_path / "mock_stages.py").write_text(MOCK_STAGES)
    (tmp_path / "gpu-report.md").write_text(f"{report.TITLE}\n\nan earlier one")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(report, "STAGES_MODULE", "mock_stages")
    assert report.main(["--model", "nano"]) == 1
    verdicts = [line.split(": ")[1] for line in capsys.readouterr().out.splitlines()[:-1]]
    assert verdicts == ["passed", "skipped", *["passed"] * 5, "FAILED", "skipped", *["passed"] * 3]
    text = (tmp_path / "gpu-report.md").read_text()
    assert "ended on signal 6" in text and "    parity plugins in ~/work\n    ```\n    Fatal Python error" in text
    assert str(tmp_path) not in text


@pytest.mark.parametrize(
    ("flags", "cause"), [(["--out", "notes.md"], "not a GPU report"), (["--model", "tiny"], "is not one of")]
)
def test_bad_flags_are_refused_before_any_stage(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.md").write_text("mine")
    assert report.main(flags) == 1
    assert cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@without_gpu
def test_the_kernels_check_passes_in_the_interpreter_and_notices_a_wrong_kernel(monkeypatch):
    check_kernels("cpu")
    cayley = ops.cayley
    monkeypatch.setattr(ops, "cayley", lambda rows, mask: cayley(rows * 1.01, mask))
    with pytest.raises(BackendError, match="differ from PyTorch: cayley"):
        check_kernels("cpu")


def test_the_build_stage_makes_real_engines(gpu, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tensorrt", None)  # which leaves TensorRT-RTX
    assert stages.main(["cuda", str(tmp_path), "build", "plugins", "nano", "a"]) == report.SKIPPED_STATUS
    assert stages.main(["cuda", str(tmp_path), "build", "standard", "nano", "b"]) == 0
    assert "step.plan has" in capsys.readouterr().out


def test_the_stages_that_run_engines(gpu, tmp_path, monkeypatch, capsys):
    pretend_engines(SHIPPED, tmp_path / "built")
    monkeypatch.setattr(timing, "SIDE", 32)
    for stage in ("driver", "parity standard nano built", "timing standard nano built"):
        assert stages.main(["cuda", str(tmp_path), *stage.split()]) == 0
    printed = capsys.readouterr().out
    assert "CUDA 13.1, and the GPU in use is sm 89" in printed and "guidance 1, tensorrt fp32: " in printed
    monkeypatch.setattr(Context, "execute_async_v3", lambda self, stream: True)  # an engine that writes nothing
    assert stages.main(["cuda", str(tmp_path), "parity", "standard", "nano", "built"]) == 1
    assert "the results differ from the reference" in capsys.readouterr().out


@without_gpu
def test_each_plugins_case_fits_its_kernel_and_a_wrong_launch_shows(monkeypatch):
    """The interpreter stands in for CUDA's driver. It checks no bounds, so each buffer gets a margin."""
    for kernel in ptx.plugin_kernels():
        grid, arguments = ptx.launch_case(kernel, 35, "cpu")
        wider = [torch.cat([x, torch.full_like(x, torch.nan)]) if torch.is_tensor(x) else x for x in arguments]
        kernel.launch(grid, *wider)
        result, margin = wider[-1].chunk(2)
        assert result.isfinite().all() and margin.isnan().all() and not torch.equal(result, arguments[-1]), kernel.name
    monkeypatch.setattr(ptx, "compile_kernel", lambda *_: None)
    monkeypatch.setattr(ptx, "launch_as_tensorrt", lambda *_: None)
    assert ptx._error(kernel, None, 35, "cpu") > 0.1


@without_gpu
def test_the_script_rehearses_every_stage_on_a_bare_machine(tmp_path):
    """Python sees only the packages that such a machine has, with what they depend on. unips is not among them."""
    packages, wanted, linked = tmp_path / "packages", list(BARE_MACHINE), set()
    packages.mkdir()
    while wanted:
        distribution = metadata.distribution(wanted.pop())
        wanted += [
            each.name
            for each in map(Requirement, distribution.requires or ())
            if not each.marker or each.marker.evaluate({"extra": ""})
        ]
        for name in {file.parts[0] for file in distribution.files} - linked - {"..", "__pycache__"}:
            (packages / name).symlink_to(distribution.locate_file(name))
            linked.add(name)
    assert not {"rasterio", "openvino", "platformdirs", "unips", "onnxruntime"} & linked
    (tmp_path / "tiny").mkdir()
    Checkpoint(random_model(TINIEST)).save(tmp_path / "tiny")
    python = tmp_path / "bare" / "bin" / "python"
    venv.create(python.parents[1])
    (next(python.parents[1].glob("lib/*/site-packages")) / "bare.pth").write_text(str(packages))
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "UNIPS_CACHE")}
    command = [python, ROOT / "export" / "diagnose.py", "--cpu", "--model", "tiny", "nano"]
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    text = (tmp_path / "gpu-report.md").read_text()
    assert [line.split(": ")[1] for line in result.stdout.splitlines()[:-1]] == ["passed"] * 9 + ["skipped"] * 12, text
    assert result.returncode == 0
    assert "guidance 1, eager PyTorch TF32: " in text and "torch fp16, the gradient" in text
