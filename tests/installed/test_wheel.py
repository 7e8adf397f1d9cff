"""This machine's wheel, built as pip builds it and run where there is no compiler."""

import os
import subprocess
import sys
import zipfile

from tests.support import ROOT


def call_backend(expression):
    command = [sys.executable, "-c", f"import backend; print(backend.{expression})"]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "wheels"), "PATH": ""}
    environment.setdefault("ZIG_GLOBAL_CACHE_DIR", os.path.join(os.environ["XDG_CACHE_HOME"], "zig"))
    return subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_a_wheel_runs_its_own_kernels_with_no_compiler(tmp_path):
    name = call_backend(f"build_wheel({str(tmp_path)!r})").strip()
    assert "-py3-none-" in name
    assert not name.endswith("-any.whl")
    with zipfile.ZipFile(tmp_path / name) as wheel:
        wheel.extractall(tmp_path / "site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "PATH": "", "CC": "no-such-compiler"}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        f"--basetemp={tmp_path / 'runs'}",
        "tests/installed/check_kernels.py",
    ]
    subprocess.run(command, cwd=ROOT, env=environment, check=True)


def test_only_a_wheel_asks_for_the_compiler_and_it_is_the_one_that_is_tested():
    (pinned,) = (line for line in (ROOT / "constraints.txt").read_text().splitlines() if line.startswith("ziglang"))
    assert repr(pinned) in call_backend("get_requires_for_build_wheel()")
    assert "ziglang" not in call_backend("get_requires_for_build_editable()")


def test_the_checks_for_windows_still_import():
    """CI does not run them, so a renamed class would otherwise go unnoticed."""
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "tests/installed/check_windows.py"]
    subprocess.run(command, cwd=ROOT, check=True)
