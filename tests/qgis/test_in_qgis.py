"""The built zip in real QGIS, with no screen and a new profile. `make test-qgis` runs this.

UNIPS_QGIS is the folder that holds `qgis` and `qgis_process`. UNIPS_QGIS_SOURCE is what to set unips up from, as
WHEEL=PATH, FOLDER=PATH or URL=LINK. By default that is the zip alone, which holds the wheels in dist/.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.warp import transform_bounds, transform_geom

from tests.runtime.imagery.deliveries import vendors
from tests.support import CRS, LEFT, ROOT, TOP, grid, landsat_files, make_pair, read, write
from unips_qgis import sizes

PROGRAMS = os.environ.get("UNIPS_QGIS")
pytestmark = pytest.mark.skipif(not PROGRAMS, reason="needs QGIS: run make test-qgis")
PART = (LEFT + 20, TOP - 80, LEFT + 100, TOP - 10)
TRIANGLE = [(LEFT + 20, TOP - 80), (LEFT + 101, TOP - 80), (LEFT + 20, TOP - 10), (LEFT + 20, TOP - 80)]
OWN_CRS = "+proj=laea +lat_0=45 +lon_0=3 +datum=WGS84"  # It has no authority's code.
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
        built = self.call(sys.executable, ROOT / "qgis" / "build.py", folder, "--wheels", ROOT / "dist")
        assert built.returncode == 0, built.stderr
        self.zip = built.stdout.strip()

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
    parameter, source = os.environ.get("UNIPS_QGIS_SOURCE", "WHEEL=").split("=", 1)
    result = qgis.process("setup", **{parameter: source} if source else {})
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def outlines(qgis, folder):
    """The triangle as GeoJSON, and as layers in degrees and in a CRS of their own. The last has no polygon."""
    shape = {"type": "Polygon", "coordinates": [TRIANGLE]}
    (folder / "triangle.geojson").write_text(json.dumps(shape | {"crs": {"properties": {"name": CRS}}}))
    for name, crs in (("degrees", "EPSG:4326"), ("own", OWN_CRS), ("empty", CRS)):
        (ring,) = transform_geom(CRS, crs, shape)["coordinates"]
        row = f'1,"POLYGON(({",".join(f"{x} {y}" for x, y in ring)}))"' * (name != "empty")
        (folder / "outline.csv").write_text(f"id,WKT\n{row}\n")
        made = qgis.call("ogr2ogr", f"{name}.gpkg", "outline.csv", "-a_srs", crs, "-nlt", "POLYGON")
        assert made.returncode == 0, made.stderr
    return {name: folder / f"{name}.gpkg" for name in ("degrees", "own", "empty")}


@pytest.fixture(scope="module")
def with_options(folder):
    """Layers whose world files, which only an open option makes GDAL prefer, put them 1 km to the east."""
    pan, ms, _ = make_pair(bands=3)
    sources = []
    for name, image, pixel in (("pan", pan, 1), ("ms", ms, 4)):
        with rasterio.open(write(folder / f"{name} é.tif", image, grid(pixel)), "r+") as file:
            for band, wavelength in zip(file.indexes, (0.56, 0.65, 0.48), strict=False):
                file.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=wavelength)
        world = pixel, 0, 0, -pixel, LEFT + 1000 + pixel / 2, TOP - pixel / 2
        (folder / f"{name} é.tfw").write_text("\n".join(map(str, world)))
        sources.append(f"{folder / name} é.tif|option:GEOREF_SOURCES=WORLDFILE,INTERNAL")
    return {"PAN": sources[0], "MS": sources[1:]}


@pytest.fixture(scope="module")
def seen(qgis, set_up, product, folder, outlines, with_options):
    """What the desktop showed after each run. Each run's result is `folder`/NAME.tif."""
    pan, ms = landsat_files()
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
        "reflectance": {"REFLECTANCE": True, "FAST": True},
        "flags": {"EXTRA": "--consistent --dtype float32 --co 'COMPRESS=LZW'"},
        "picture": {"EXTRA": "--rgb", "FAST": True},
        "bad flag": {"EXTRA": "--tile many"},
    }
    products |= {f"outline {name}": {"OUTLINE": path, "FAST": True} for name, path in outlines.items()}
    layers = {"layers": {"EXTENT": f"{left},{right},{bottom},{top} [EPSG:3857]"}, "cancelled": {}}
    layers["cloudy"] = {"MS": ms[1:4], "FAST": True}
    layers["options"] = with_options | {"FAST": True}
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


def test_the_set_up_tells_its_size_and_its_bar_moves(set_up):
    assert set_up.index(sizes.SUMMARY) < set_up.index("Making the environment")
    assert int(re.search(r"takes (\d+) MB in", set_up)[1]) == pytest.approx(sizes.INSTALLED_MB, rel=0.25)
    # qgis_process prints a number for each tenth, once the bar has reached it.
    before_the_end = set_up[: set_up.index("Successfully installed")]
    assert {"20", "40", "60", "80"} <= set(re.findall(r"(?:^|\.)(\d0)", before_the_end, re.M))


@pytest.mark.parametrize(
    ("name", "bands", "flags"),
    [
        ("all", [4, 3, 2], []),
        ("reordered", [2, 4, 3], ["--fast"]),
        ("grey", [1], ["--fast", "--bands=red,red,red"]),
        ("shown", [5, 4, 3], ["--fast", "--bands=5,4,3"]),
        ("reflectance", [4, 3, 2], ["--fast", "--reflectance"]),
        ("picture", [1, 2, 3], ["--fast"]),
    ],
)
def test_the_result_is_drawn_as_the_commands_picture(seen, folder, product, cli, tmp_path, name, bands, flags):
    (layer,) = seen["runs"][name]["loaded"]
    assert layer["bands"] == bands
    assert cli("sharpen", product, tmp_path / "out.tif", "--rgb", *flags)[0] == 0
    errors = read(folder / f"{name}.tif.drawn.png")[:3].astype(int) - read(tmp_path / "out.tif")
    assert np.percentile(np.abs(errors), 95) <= 3  # QGIS rounds down to 8 bits, both before its gamma and after.


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("all", []),
        ("reordered", ["--fast", "--bands=nir,red,blue,green"]),
        ("flags", ["--consistent", "--dtype=float32"]),
    ],
)
def test_the_pixels_are_those_of_the_command(seen, folder, product, cli, tmp_path, name, flags):
    assert cli("sharpen", product, tmp_path / "out.tif", *flags)[0] == 0
    np.testing.assert_allclose(read(folder / f"{name}.tif"), read(tmp_path / "out.tif"), atol=1)


def test_reflectance_and_further_flags_reach_the_command(seen, folder, product, fuse):
    expected = fuse(product, None, fast=True, reflectance=True)
    np.testing.assert_allclose(read(folder / "reflectance.tif"), expected, atol=1e-5)
    with rasterio.open(folder / "flags.tif") as file:
        assert (file.dtypes[0], file.compression.name) == ("float32", "lzw")
    assert "--tile: invalid int value: 'many'" in seen["runs"]["bad flag"]["log"]


@pytest.mark.parametrize("name", ["degrees", "own"])
def test_an_outline_may_be_in_any_crs(seen, folder, product, fuse, name):
    expected = fuse(product, None, masked=True, fast=True, cutline=folder / "triangle.geojson")
    with rasterio.open(folder / f"outline {name}.tif") as file, rasterio.open(fuse.out) as wanted:
        assert file.bounds == pytest.approx(wanted.bounds, abs=1)
        result = file.read(masked=True, window=file.window(*wanted.bounds))
    np.testing.assert_array_equal(result.mask, expected.mask)
    assert expected.mask.mean() == pytest.approx(0.5, abs=0.02)


def test_an_empty_outline_is_refused_by_its_own_name(seen, folder):
    assert re.search(r"cutline (empty|outline)\S* has no polygon", seen["runs"]["outline empty"]["log"])
    assert not (folder / "outline empty.tif").exists()


def test_open_options_are_used_and_wavelengths_are_kept(seen, folder):
    assert seen["runs"]["options"]["loaded"][0]["bands"] == [2, 1, 3]
    with rasterio.open(folder / "options.tif") as file:
        assert file.transform == grid(1, left=1000)


def test_an_input_with_open_options_is_never_replaced(qgis, set_up, folder, with_options):
    pan = folder / "pan é.tif"
    before = pan.read_bytes()
    result = qgis.process("sharpenlayers", PAN=with_options["PAN"], MS=with_options["MS"][0], OUTPUT=pan)
    assert re.search("pan é.tif.* input", result.stderr), result.stderr
    assert pan.read_bytes() == before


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


def test_a_dark_scene_gets_the_stretch_of_its_picture(seen, fuse, tmp_path):
    pan, ms = landsat_files()
    fuse(pan, ms[1:4], fast=True, rgb=True, bands="3,2,1", window=(0, 0, 64, 64), report=tmp_path / "a.json")
    stretch = json.loads((tmp_path / "a.json").read_text())["stretch"]
    (layer,) = seen["runs"]["cloudy"]["loaded"]
    assert layer["bands"] == [3, 2, 1]
    np.testing.assert_allclose(np.transpose(layer["limits"]), [stretch["black"], stretch["white"]])
    assert layer["gamma"] == stretch["gamma"] > 1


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
