import json

import numpy as np
import pytest

from tests.runtime.imagery.deliveries import vendors
from tests.support import read
from unips import UnipsError
from unips.inference.loader import Loader
from unips.jobs.batch import result_name


@pytest.fixture
def products(tmp_path):
    """Two products, and a damaged one between them."""
    made = [vendors.landsat(tmp_path / "a"), vendors.landsat(tmp_path / "bad"), vendors.maxar(tmp_path / "c")]
    next(made[1].glob("*_B4.TIF")).write_bytes(b"not an image")
    return made


def test_a_batch_loads_the_model_once_and_goes_on_past_a_bad_product(cli, fuse, products, tmp_path, monkeypatch):
    loads, original = [], Loader.network
    monkeypatch.setattr(Loader, "network", lambda loader: loads.append(1) or original(loader))
    code, summary, _ = cli("sharpen", *products, "--out-dir", tmp_path / "new" / "out", "--precision", "fp32")
    assert (code, len(loads)) == (1, 1)
    assert [line.split()[0] for line in summary.splitlines()] == ["done", "failed", "done", "2"]
    assert "_B4.TIF" in summary
    assert sorted(path.name for path in (tmp_path / "new" / "out").iterdir()) == ["a.tif", "c.tif"]
    np.testing.assert_array_equal(read(tmp_path / "new" / "out" / "c.tif"), fuse(products[2], None))


def test_a_second_run_skips_only_results_of_the_same_options(cli, products, tmp_path):
    out, report = tmp_path / "out", tmp_path / "batch.json"
    command = "sharpen", *products[::2], "--out-dir", out, "--fast", "--rgb", "--format", "PNG", "--report", report

    def statuses(*flags):
        code, results = cli(*command, *flags)[0], json.loads(report.read_text())["results"]
        return code, [result["status"] for result in results]

    assert statuses() == (0, ["done", "done"])
    (out / "c.png").unlink()
    written = (out / "a.png").stat().st_mtime_ns
    assert statuses("--resume", "--tile", 64) == (0, ["skipped", "done"])
    assert json.loads(report.read_text())["results"][0]["report"]["bands"][0]["name"] == "red"
    assert statuses("--bands", "3,2,1") == (1, ["failed", "failed"])
    assert (out / "a.png").stat().st_mtime_ns == written
    assert statuses("--bands", "3,2,1", "--overwrite") == (0, ["done", "done"])
    (out / "a.png").write_text("mine")
    assert statuses("--bands", "3,2,1") == (1, ["failed", "skipped"])
    assert (out / "a.png").read_text() == "mine"


def test_each_warning_names_its_product_and_fails_it_if_strict(cli, tmp_path):
    products = [vendors.small_sentinel2(tmp_path / name) for name in "ab"]
    command = "sharpen", *products, "--out-dir", tmp_path / "out", "--fast", "--reflectance", "--bands", "red", "-q"
    assert cli(*command, "--strict")[0] == 1
    assert not list((tmp_path / "out").iterdir())
    code, summary, warnings = cli(*command)
    assert (code, summary) == (0, "")
    assert [line.split(": ")[2] for line in warnings.splitlines()] == ["a", "b"]
    assert cli(*command, "--strict")[1].endswith("0 skipped, 2 failed\n")


def test_a_fault_of_the_whole_batch_stops_it_before_any_work(sharpener, products, tmp_path):
    (tmp_path / "mine.json").write_text("{}")
    for inputs, options, message in [
        ([products[0], tmp_path / "elsewhere" / "A.zip"], {}, "would both be written"),
        (products, {"report": tmp_path / "mine.json"}, "exists"),
        (products, {"cutline": tmp_path / "none.json"}, "cannot read cutline"),
        (products, {"window": (0, 0, 0, 0)}, "at least 1"),
        (str(products[0]), {}, "list of paths"),
    ]:
        with pytest.raises(UnipsError, match=message):
            sharpener.sharpen_batch(inputs, tmp_path / "out", fast=True, **options)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    "path",
    [
        "x/N.1/",
        "N.1.tar.gz",
        "N.1.SAFE.zip",
        "N.1_MTL.txt",
        "N.1.SAFE/MTD_MSIL1C.xml",
        "http://127.0.0.1/N.1.json?k=a/b",
    ],
)
def test_a_result_is_named_after_its_product(path):
    assert result_name(path) == "N.1"
