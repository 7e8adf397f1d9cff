"""Running a program apart from QGIS. These need no QGIS, and also run on Windows."""

import json
import sys
from pathlib import Path

import pytest
from filelock import FileLock

from unips_qgis.errors import Cancelled, PluginError
from unips_qgis.process import python_command, run


def lines_of(code, *arguments):
    lines = []
    status = run(python_command(sys.executable, "-c", code, *arguments), lines.append, lambda: False)
    return status, lines


def test_none_of_the_hosts_variables_get_through(monkeypatch):
    hosts = {"PYTHONPATH", "PYTHONHOME", "PROJ_LIB", "PROJ_DATA", "GDAL_DATA", "GDAL_DRIVER_PATH", "LD_LIBRARY_PATH"}
    for name in (*hosts, "AWS_REGION"):
        monkeypatch.setenv(name, "nowhere")
    _, (line,) = lines_of("import json, os; print(json.dumps(dict(os.environ)))")
    assert not hosts & set(json.loads(line))
    assert json.loads(line)["AWS_REGION"] == "nowhere"


def test_arguments_and_messages_arrive_whole():
    text = 'C:\\scène 影像\\"a" & %b% $c\\'
    code = "import sys; print('one', end='\\r'); print(sys.argv[1], file=sys.stderr); sys.exit(3)"
    assert lines_of(code, text) == (3, ["one", text])


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(PluginError, match=r"cannot run .*absent"):
        run([str(tmp_path / "absent")], print, lambda: False)


def test_cancelling_ends_a_childs_child_and_removes_its_temporary_files(tmp_path):
    inner = (
        "import filelock, sys, tempfile, time; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); "
        "print(tempfile.mkstemp()[1], flush=True); time.sleep(600)"
    )
    outer = "import subprocess, sys; subprocess.run([sys.executable, '-c', *sys.argv[1:]], stdout=sys.stdout)"
    lines = []
    with pytest.raises(Cancelled):
        run(
            python_command(sys.executable, "-c", outer, inner, str(tmp_path / "lock")),
            lines.append,
            lambda: bool(lines),
        )
    assert Path(lines[0]).is_absolute()
    assert not Path(lines[0]).parent.exists()
    FileLock(tmp_path / "lock", timeout=10).acquire()  # Only the end of its holder frees it.
