"""The built zip in real QGIS, with no screen and a new profile. `make test-qgis` runs this.

UNIPS_QGIS is the folder that holds `qgis` and `qgis_process`. UNIPS_QGIS_SOURCE is what to set unips up from, as
WHEEL=PATH or URL=LINK. By default that is this checkout's folder.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds

from tests.runtime.imagery.deliveries import vendors
from tests.support import CRS, LEFT, ROOT, TOP, read
from unips.cli.demo import demo_files

PROGRAMS = os.environ.get("UNIPS_QGIS")
pytestmark = pytest.mark.skipif(not PROGRAMS, reason="needs QGIS: run make test-qgis")
PART = (LEFT + 20, TOP - 80, LEFT + 100, TOP - 10)
MARKUP = "<b>x&y<img src=z>"


class Qgis:
    """QGIS's programs, started with variables that would break unips if they reached it."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "tmp").mkdir()
        (folder / "host").mkdir()
        (folder / "host" / "rasterio.py").write_text("raise SystemExit('PYTHONPATH reached unips')")
        self.variables = os.environ | {
            "PATH": os.pathsep.join([PROGRAMS, os.defpath]),
            "PYTHONPATH": str(folder / "host"),
            "GDAL_SKIP": "COG",
            "QT_QPA_PLATFORM": "offscreen",
            "QGIS_CUSTOM_CONFIG_PATH": str(folder),
            "TMPDIR": str(folder / "tmp"),
        }
        (self.zip,) = self.call(sys.executable, ROOT / "qgis" / "build.py", folder).stdout.splitlines()

    def call(self, *command, **variables):
        options = {"env": self.variables | variables, "capture_output": True, "text": True, "timeout": 1500}
        return subprocess.run(command, cwd=self.folder, check=False, **options)

    def process(self, tool, **parameters):
        program = shutil.which("qgis_process.bin", path=PROGRAMS) or "qgis_process"  # Debian's wrapper adds flags.
        return self.call(
            program, "run", f"unips:{tool}", "--", *(f"{key}={value}" for key, value in parameters.items())
        )

    def desktop(self, runs):
        """Install the zip and make the runs. A namespace with no network keeps QGIS from fetching its news."""
        plan, record = self.folder / "plan.json", self.folder / "record.json"
        record.unlink(missing_ok=True)
        plan.write_text(json.dumps({"zip": self.zip, "runs": runs, "record": record}, default=str))
        session = Path(__file__).with_name("desktop_session.py")
        command = "qgis", "--nologo", "--noversioncheck", "--profiles-path", self.folder, "--code", session
        variables = {"UNIPS_QGIS_PLAN": str(plan), "QT_QPA_PLATFORM": "xcb"}
        result = self.call("unshare", "--map-root-user", "--net", "xvfb-run", "-a", *command, **variables)
        assert record.exists(), result.stdout
        seen = json.loads(record.read_text())
        assert "failure" not in seen, seen["failure"]
        return seen


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("qgis")


@pytest.fixture(scope="module")
def product(folder):
    return vendors.landsat(folder / "scène 1")


@pytest.fixture(scope="module")
def qgis(folder):
    return Qgis(folder)


@pytest.fixture(scope="module")
def before_set_up(qgis, product, folder):
    return qgis.desktop(
        {"run": {"tool": "sharpenproduct", "parameters": {"FOLDER": product, "OUTPUT": folder / "a.tif"}}}
    )


@pytest.fixture(scope="module")
def set_up(qgis, before_set_up):
    parameter, source = os.environ.get("UNIPS_QGIS_SOURCE", f"FOLDER={ROOT}").split("=", 1)
    result = qgis.process("setup", **{parameter: source})
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def seen(qgis, set_up, product, folder):
    """What the desktop showed after each run. Each run's result is `folder`/NAME.tif."""
    pan, ms = demo_files()
    west, south, east, north = transform_bounds(CRS, "EPSG:4326", *PART)
    with rasterio.open(pan) as file:
        left, bottom, right, top = transform_bounds(
            file.crs, "EPSG:3857", *file.window_bounds(((900, 1100), (900, 1200)))
        )
    products = {
        "all": {},
        "reordered": {"BANDS": "nir, red, blue, green", "FAST": True},
        "degrees": {"EXTENT": f"{west},{east},{south},{north} [EPSG:4326]"},
        "world": {"EXTENT": "-180,180,-90,90 [EPSG:4326]", "FAST": True},
        "grey": {"BANDS": "red", "FAST": True},
        "shown": {"SHOW": "5,4,3", "FAST": True},
        "markup": {"BANDS": MARKUP},
    }
    layers = {"layers": {"EXTENT": f"{left},{right},{bottom},{top} [EPSG:3857]"}, "cancelled": {}}
    layers["cloudy"] = {"MS": ms[1:4], "FAST": True}
    runs = {
        name: {"tool": "sharpenproduct", "parameters": {"FOLDER": product} | more} for name, more in products.items()
    }
    runs |= {
        name: {"tool": "sharpenlayers", "parameters": {"PAN": pan, "MS": ms} | more} for name, more in layers.items()
    }
    runs["cancelled"]["cancel"] = True
    for name, run in runs.items():
        run["parameters"]["OUTPUT"] = folder / f"{name}.tif"
    return qgis.desktop(runs)


def test_the_zip_installs_and_unloads(before_set_up):
    assert before_set_up["tools"] == ["setup", "sharpenlayers", "sharpenproduct"]
    assert before_set_up["unloaded"]


def test_a_run_before_the_set_up_points_to_it(before_set_up):
    log = before_set_up["runs"]["run"]["log"]
    assert "run 'Set up unips'" in log
    assert "Traceback" not in log


def test_the_set_up_has_the_native_kernels(set_up):
    assert ["native", "fp32", "available"] in [line.split() for line in set_up.splitlines()]


@pytest.mark.parametrize(
    ("name", "bands"), [("all", [4, 3, 2]), ("reordered", [2, 4, 3]), ("grey", [1]), ("shown", [5, 4, 3])]
)
def test_the_result_is_loaded_in_true_colour_and_stretched(seen, folder, name, bands):
    (layer,) = seen["runs"][name]["loaded"]
    assert layer["bands"] == bands
    with rasterio.open(folder / f"{name}.tif") as file:
        for band, limits in zip(bands, layer["limits"], strict=True):
            values = file.read(band) * file.scales[band - 1] + file.offsets[band - 1]
            assert [np.mean(values < limit) for limit in limits] == pytest.approx([0.02, 0.98], abs=0.01)


@pytest.mark.parametrize(("name", "flags"), [("all", []), ("reordered", ["--fast", "--bands=nir,red,blue,green"])])
def test_the_pixels_are_those_of_the_command(seen, folder, product, cli, tmp_path, name, flags):
    assert cli("sharpen", product, tmp_path / "out.tif", *flags)[0] == 0
    np.testing.assert_allclose(read(folder / f"{name}.tif"), read(tmp_path / "out.tif"), atol=1)


def test_an_extent_may_be_in_any_crs(seen, folder):
    with rasterio.open(folder / "degrees.tif") as file:
        assert file.bounds == pytest.approx(PART, abs=1)
    assert read(folder / "layers.tif").shape == pytest.approx((7, 200, 300), rel=0.04)
    assert read(folder / "world.tif").shape == read(folder / "all.tif").shape
    assert "partly outside" in seen["runs"]["world"]["log"]


def test_a_guess_at_the_colours_is_called_one(seen):
    run = seen["runs"]["layers"]
    assert run["loaded"][0]["bands"] == [4, 3, 2]
    assert "4,3,2 is a guess" in run["log"]


def test_a_dark_result_is_brightened(seen, folder):
    (layer,) = seen["runs"]["cloudy"]["loaded"]
    assert layer["bands"] == [3, 2, 1]
    low, high = layer["limits"][1]
    median = (np.median(read(folder / "cloudy.tif")[1]) - low) / (high - low)
    assert layer["gamma"] > seen["runs"]["layers"]["loaded"][0]["gamma"] == 1
    assert median ** (1 / layer["gamma"]) == pytest.approx(0.35, abs=0.03)


def test_cancelling_leaves_nothing(seen, folder):
    run = seen["runs"]["cancelled"]
    assert any(0 < percent < 100 for percent in run["progress"])
    assert "Cancelled" in run["log"]
    assert not run["loaded"]
    assert not [*folder.glob("cancelled*"), *folder.glob("tmp/unips-*")]
    assert subprocess.run(["pgrep", "--full", str(folder / "cancelled.tif")], check=False).returncode == 1


def test_an_error_is_plain_text(seen):
    message = "bands asks for '‹b›x&y‹img src=z›'"
    assert message in seen["runs"]["markup"]["log"]
    assert message in seen["message_log"]
    assert "Traceback" not in seen["message_log"]


def test_qgis_process_runs_it_and_a_failed_set_up_does_no_harm(qgis, set_up, product, folder):
    broken = folder / "unips-9-py3-none-any.whl"
    broken.write_text("not a wheel")
    assert "Installing unips failed" in qgis.process("setup", WHEEL=broken).stderr
    index = product / f"{vendors.LANDSAT}_MTL.txt"
    result = qgis.process("sharpenproduct", PRODUCT=index, BANDS="red,green,blue", OUTPUT=folder / "batch.tif")
    assert result.returncode == 0, result.stderr
    assert read(folder / "batch.tif").shape == (3, 96, 128)
