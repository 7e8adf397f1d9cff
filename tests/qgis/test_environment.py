import sys

import pytest

from unips_qgis import sizes
from unips_qgis.command import Listener
from unips_qgis.environment import find_python, install, requirement
from unips_qgis.errors import Cancelled, PluginError


@pytest.mark.parametrize(
    ("source", "link"),
    [
        ("https://example.org/unips.git@v1", "git+https://example.org/unips.git@v1"),
        ("git+file:///srv/unips", "git+file:///srv/unips"),
        ("git@example.org:team/unips.git", "git+ssh://git@example.org/team/unips.git"),
        ("https://example.org/unips-1-py3-none-any.whl", "https://example.org/unips-1-py3-none-any.whl"),
    ],
)
def test_a_link_is_a_source(source, link):
    assert requirement(source) == link


def test_a_wheel_or_a_folder_is_a_source(tmp_path):
    wheel, project = tmp_path / "unips-1-py3-none-any.whl", tmp_path / "pyproject.toml"
    wheel.touch()
    project.touch()
    assert requirement(str(wheel)) == f"unips @ {wheel.as_uri()}"
    assert requirement(str(tmp_path)) == f"unips @ {tmp_path.as_uri()}"


@pytest.mark.parametrize("source", ["", "unips", "unips==0.1.0", "--upgrade", "absent.whl"])
def test_nothing_else_reaches_pip(source):
    with pytest.raises(PluginError, match="is not a wheel"):
        requirement(source)


def test_a_chosen_python_is_checked(tmp_path):
    assert str(find_python(sys.executable, lambda: False)) == sys.executable
    with pytest.raises(PluginError, match="absent is not a 64-bit Python"):
        find_python(str(tmp_path / "absent"), lambda: False)


@pytest.mark.parametrize("name", ["environment", "environment.previous"])
def test_a_cancelled_set_up_brings_back_the_old_environment(tmp_path, name):
    (tmp_path / name).mkdir()
    (tmp_path / name / "old").touch()
    folder = tmp_path / "environment"
    with pytest.raises(Cancelled):
        install("unused", sys.executable, folder, Listener(print, print, print, (folder / "pyvenv.cfg").exists))
    assert sorted(tmp_path.rglob("*")) == [folder, folder / "old"]


def test_progress_counts_downloads_and_installed_files_and_never_falls(tmp_path, monkeypatch):
    for name, value in {"MEASURE_SECONDS": 0, "DOWNLOAD_MB": 0.001, "INSTALLED_MB": 0.003}.items():
        monkeypatch.setattr(sizes, name, value)
    download, installed = tmp_path / "pip-unpack-a" / "a.whl", tmp_path / "environment" / "a.py"
    download.parent.mkdir()
    installed.parent.mkdir()
    progress, percents = sizes.Progress(installed.parent, compiles=False), []
    for path, size in ((download, 400), (download, 1000), (installed, 1000), (download, 0), (installed, 9000)):
        path.write_bytes(bytes(size)) if size else path.unlink()
        progress.measure(tmp_path)
        percents.append(progress.percent)
    assert percents == pytest.approx([10, 25, 50, 50, 99])
