import ast
import configparser
import subprocess
import sys
import tomllib
from zipfile import ZipFile

import pytest

import unips
from tests.support import ROOT
from unips_qgis import packaged
from unips_qgis.errors import PluginError

TAGS = {
    "linux-x86_64": "manylinux_2_17_x86_64",
    "linux-aarch64": "manylinux_2_17_aarch64",
    "macosx-10.9-arm64": "macosx_11_0_arm64",
    "win-amd64": "win_amd64",
}


def build(folder, *flags):
    """Build the zip and extract it, as QGIS does."""
    subprocess.run([sys.executable, ROOT / "qgis" / "build.py", folder, *flags], check=True, capture_output=True)
    with ZipFile(folder / f"unips-qgis-{unips.__version__}.zip") as archive:
        archive.extractall(folder)
    return folder / "unips_qgis"


def contents(path):
    with ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def test_the_zip_is_a_plug_in_that_the_oldest_qgis_can_parse_and_holds_the_source(tmp_path):
    plugin, metadata = build(tmp_path), configparser.ConfigParser()
    metadata.read(plugin / "metadata.txt")
    assert metadata["general"]["version"] == unips.__version__
    for path in (ROOT / "qgis" / "unips_qgis").glob("*.py"):
        ast.parse((plugin / path.name).read_bytes(), feature_version=(3, 9))
    source = contents(packaged.unpack("any", tmp_path, plugin / "packages"))
    wheel = tomllib.loads(source["pyproject.toml"].decode())["tool"]["hatch"]["build"]["targets"]["wheel"]
    for needed in (*wheel["packages"], *wheel["force-include"], wheel["hooks"]["custom"]["path"]):
        assert any(name.startswith(needed) for name in source)


def test_each_platform_gets_its_wheel_back_whole(tmp_path):
    wheels = {platform: tmp_path / f"unips-{unips.__version__}-py3-none-{tag}.whl" for platform, tag in TAGS.items()}
    for platform, path in wheels.items():
        with ZipFile(path, "w") as wheel:
            wheel.writestr("unips/model", "the same")
            wheel.writestr("unips/kernels", platform)
    plugin = build(tmp_path, "--wheels", tmp_path)
    assert contents(plugin / "packages" / packaged.SHARED) == {"unips/model": b"the same"}
    for platform, path in wheels.items():
        unpacked = packaged.unpack(platform, plugin, plugin / "packages")
        assert (unpacked.name, contents(unpacked)) == (path.name, contents(path))
    with pytest.raises(PluginError, match=r"no wheel for a Python on macosx-13-x86_64, only for .*win_amd64"):
        packaged.unpack("macosx-13-x86_64", plugin, plugin / "packages")


def test_missing_wheels_are_named(tmp_path):
    with pytest.raises(subprocess.CalledProcessError) as failure:
        build(tmp_path, "--wheels", tmp_path)
    assert b"run make wheels" in failure.value.stderr
    with pytest.raises(PluginError, match="holds no unips"):
        packaged.unpack("win-amd64", tmp_path, tmp_path)
