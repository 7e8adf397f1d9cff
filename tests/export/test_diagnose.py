"""The command that checks a GPU: with none, and with its stages on a mock one."""

import sys

import pytest
import torch

from tests.runtime.inference.pretend_gpu import Context, pretend_engines
from unips.errors import BackendError
from unips.inference.backends import cuda
from unips.inference.bundle import SHIPPED
from unips_export.diagnose import report, stages
from unips_export.diagnose.kernels import check_kernels
from unips_kernels import ops

without_gpu = pytest.mark.skipif(
    not cuda.why_unavailable() or torch.cuda.is_available(), reason="this machine has a GPU"
)
MOCK_STAGES = """
import os, sys
stage = " ".join(sys.argv[3:])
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
    assert [line.split(": ")[1] for line in lines[1:-1]] == ["skipped"] * 7
    assert lines[0] in (tmp_path / "report.md").read_text()


def test_a_stage_that_crashes_stops_only_those_that_need_it(tmp_path, monkeypatch, capsys):
    (tmp_path / "mock_stages.py").write_text(MOCK_STAGES)
    (tmp_path / "gpu-report.md").write_text(f"{report.TITLE}\n\nan earlier one")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(report, "STAGES_MODULE", "mock_stages")
    assert report.main([]) == 1
    verdicts = [line.split(": ")[1] for line in capsys.readouterr().out.splitlines()[:-1]]
    assert verdicts == ["passed", "skipped", "passed", "passed", "passed", "FAILED", "passed", "skipped"]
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
    assert stages.main(["nano", str(tmp_path), "build", "plugins"]) == report.SKIPPED_STATUS
    assert stages.main(["nano", str(tmp_path), "build", "standard"]) == 0
    assert "step.plan has" in capsys.readouterr().out


def test_the_stages_that_run_engines(gpu, tmp_path, monkeypatch, capsys):
    pretend_engines(SHIPPED, tmp_path / "standard")
    monkeypatch.setattr(stages, "USUAL_SIDE", 64)
    for stage in ("driver", "parity standard", "timing standard"):
        assert stages.main(["nano", str(tmp_path), *stage.split()]) == 0
    printed = capsys.readouterr().out
    assert "CUDA 13.1, and the GPU in use is sm 89" in printed and "the median of 10 is" in printed
    monkeypatch.setattr(Context, "execute_async_v3", lambda self, stream: True)  # an engine that writes nothing
    assert stages.main(["nano", str(tmp_path), "parity", "standard"]) == 1
    assert "the engines differ from the reference" in capsys.readouterr().out
