"""The plug-in's use of the real `unips` command. These need no QGIS, and also run on Windows."""

import json
import sys

import pytest
import rasterio
from filelock import FileLock

from tests.runtime.imagery.deliveries import vendors
from tests.support import CRS, LEFT, TOP, landsat_files
from unips_qgis import command
from unips_qgis.colours import choose_stretch
from unips_qgis.command import Request
from unips_qgis.errors import Cancelled, PluginError


class Heard:
    def __init__(self, is_cancelled=lambda: False):
        self.notes, self.warnings, self.percents = [], [], []
        self.listener = command.Listener(self.notes.append, self.warnings.append, self.on_step, is_cancelled)

    def on_step(self, title, percent):
        self.percents.append(percent)


def test_a_product_is_sharpened_with_progress_and_warnings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    vendors.landsat(tmp_path / "-scène [1]")
    heard, bounds = Heard(), (LEFT - 10.0, TOP - 50.0, LEFT + 60.0, TOP - 0.0)
    more = {"fast": True, "reflectance": True, "show": ["auto"], "flags": ["--format", "GTiff", "--dtype=int16"]}
    command.sharpen(sys.executable, Request(["-scène [1]"], "-out.tif", ["nir", "red"], bounds, **more), heard.listener)
    with rasterio.open(tmp_path / "-out.tif") as file:
        assert (file.descriptions, file.shape) == (("nir", "red"), (50, 60))
        assert (file.dtypes[0], file.scales[0], file.tags(ns="IMAGE_STRUCTURE").get("LAYOUT")) == ("int16", 1e-4, None)
        stretch, _ = choose_stretch(json.loads(file.tags()["UNIPS_REPORT"]), [], True)
        assert stretch.limits[0][0] < file.read(1).mean() / 10_000 < stretch.limits[0][1]
    assert heard.percents[-1] == 100
    assert any(warning.startswith("the bounds lie partly outside") for warning in heard.warnings)
    assert not any("%|" in text for text in heard.notes + heard.warnings)


def test_a_products_crs_is_read_and_sensor_geometry_is_refused(tmp_path):
    assert command.product_crs(sys.executable, str(vendors.landsat(tmp_path / "a")), lambda: False) == CRS
    vendors.maxar(tmp_path / "b", basic=True)
    with pytest.raises(PluginError, match="leave the extent empty"):
        command.product_crs(sys.executable, str(tmp_path / "b"), lambda: False)


def test_an_error_is_raised_and_a_folder_that_was_there_is_kept(tmp_path):
    (tmp_path / "out.tif.partial").mkdir()
    with pytest.raises(PluginError, match=r"^[^\n]*absent"):
        command.sharpen(
            sys.executable, Request([str(tmp_path / "absent")], str(tmp_path / "out.tif")), Heard().listener
        )
    assert (tmp_path / "out.tif.partial").exists()


def test_a_stray_word_among_the_flags_is_never_the_output(tmp_path):
    product, stray = vendors.landsat(tmp_path / "product"), tmp_path / "notes.tif"
    stray.write_text("mine")
    request = Request([str(product)], str(tmp_path / "out.tif"), flags=["--fast", str(stray)])
    with pytest.raises(PluginError, match=r"notes\.tif"):
        command.sharpen(sys.executable, request, Heard().listener)
    assert stray.read_text() == "mine"


def test_a_flag_may_not_overrule_a_field():
    with pytest.raises(PluginError, match="--cutline, and the field Outline"):
        command.sharpen(sys.executable, Request(["a"], "b.tif", cutline="c", flags=["--cut=d"]), Heard().listener)


def test_an_older_unips_is_run_again_without_show(tmp_path, monkeypatch):
    def older(arguments, on_line, is_cancelled):
        if "--show=auto" in arguments:
            on_line("unips sharpen: error: unrecognized arguments: --show=auto (see --help)")
            return 2
        on_line("unips: done")
        return 0

    monkeypatch.setattr(command, "run", older)
    heard = Heard()
    command.sharpen(sys.executable, Request(["a"], str(tmp_path / "out.tif"), show=["auto"]), heard.listener)
    assert heard.notes == ["done"]
    assert "run 'Set up unips' again" in heard.warnings[0]


def test_cancelling_keeps_the_earlier_output_and_nothing_else(tmp_path):
    pan, ms = landsat_files()
    out = tmp_path / "out.tif"
    out.write_text("earlier")
    heard = Heard(lambda: len(heard.percents) > 1 and (tmp_path / "out.tif.partial").exists())
    with pytest.raises(Cancelled):
        command.sharpen(sys.executable, Request([str(path) for path in (pan, *ms[:3])], str(out)), heard.listener)
    assert list(tmp_path.iterdir()) == [out]
    assert out.read_text() == "earlier"


def test_cancelling_spares_the_work_of_another_run(tmp_path):
    other_run = FileLock(tmp_path / "out.tif.partial" / "lock")
    heard = Heard(lambda: bool(other_run.acquire()))
    with pytest.raises(Cancelled):
        command.sharpen(sys.executable, Request(["product"], str(tmp_path / "out.tif")), heard.listener)
    assert (tmp_path / "out.tif.partial" / "lock").exists()


@pytest.mark.parametrize(
    ("text", "bands"),
    [("", []), ("Red Edge", ["Red Edge"]), ("3 2 1", ["3", "2", "1"]), (" Red Edge; nir, ", ["Red Edge", "nir"])],
)
def test_bands_are_split_as_people_type_them(text, bands):
    assert command.split_bands(text) == bands
