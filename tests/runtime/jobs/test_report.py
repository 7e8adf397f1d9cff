"""The report, `unips info` of a result, and strict runs."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio

from tests.runtime.imagery.deliveries import vendors
from tests.support import grid, landsat, write, write_pair
from unips import InputWarning, UnipsError
from unips.jobs.report.contents import stored_report, stored_tags


def report_in(path):
    return stored_report(path, stored_tags(path))


def test_the_report_has_what_was_measured_and_chosen(cli, tmp_path):
    pan, ms = landsat()[0][:, 4:260, 1:257], landsat()[1][1:4, :128, :128]
    files, out = write_pair(tmp_path, pan, ms, ratio=2), tmp_path / "out.tif"
    assert (
        cli("sharpen", *files, out, "--bands", "3,1", "--steps", 2, "--report", tmp_path / "a.json", "--strict")[0] == 0
    )
    report = json.loads((tmp_path / "a.json").read_text())
    assert (report["format"], report["version"], report["warnings"]) == ("unips report", 1, [])
    assert (report["model"]["name"], report["steps"], report["window"]) == ("nano", 2, [0, 0, 256, 256])
    assert [(band["file"], band["band"]) for band in report["bands"]] == [("ms.tif", 3), ("ms.tif", 1)]
    (found,) = report["measured"]
    assert abs(found["offset"][0]) - abs(found["offset"][1]) == pytest.approx(3, abs=1.1)
    assert (found["bands"], found["moved"], found["mtf_source"], found["matches"]) == ([1, 2], "pan", "measured", True)
    assert report == report_in(out)
    text = cli("info", out)[1]
    assert all(words in text for words in (f"{found['offset'][0]:+.2f} rows", f"{found['fit']:.0%}", "2 steps"))


@pytest.mark.parametrize(
    ("name", "flags"), [("a.png", []), ("a.jpg", []), ("a.jp2", []), ("a.img", []), ("a.tif", ["--format", "COG"])]
)
def test_every_format_keeps_its_report(cli, tmp_path, name, flags):
    product = vendors.landsat(tmp_path / 'São "Paulo" <&>')
    flags = *flags, "--rgb", "--fast", "--window", 100, 0, 50, 50, "--report", tmp_path / "a.json"
    assert cli("sharpen", product, tmp_path / name, *flags)[0] == 0
    assert report_in(tmp_path / name) == json.loads((tmp_path / "a.json").read_text())
    text = cli("info", tmp_path / name)[1]
    assert all(words in text for words in ("no neural network", "left out  B10", "partly outside", product.name))


def test_bands_of_several_sizes_each_have_their_measurements(fuse, tmp_path):
    fuse(vendors.small_sentinel2(tmp_path / "a"), None, fast=True, bands="swir16,red,swir22")
    report = report_in(fuse.out)
    assert [band["sharpened"] for band in report["bands"]] == [True, False, True]
    assert sorted(band for found in report["measured"] for band in found["bands"]) == [1, 3]


def test_info_reads_an_earlier_result_and_refuses_a_later_or_damaged_report(cli, refused, tmp_path):
    path = write(tmp_path / "a.tif", np.ones((1, 4, 4), "uint8"), grid(1))
    refused(["info", path], "not a product")
    with rasterio.open(path, "r+") as file:
        file.update_tags(UNIPS_VERSION="0.1.0", UNIPS_SHIFT="1.5,0")
    assert "shift    1.5,0" in cli("info", path)[1]
    for report, words in (('{"version": 2}', "upgrade"), ('{"version": 1}', "damaged"), ("{", "damaged")):
        with rasterio.open(path, "r+") as file:
            file.update_tags(UNIPS_REPORT=report)
        refused(["info", path], "a.tif", words)


def test_a_report_replaces_nothing_unasked(refused, files, tmp_path):
    command = "sharpen", *files, tmp_path / "out.tif", "--fast", "--report"
    (tmp_path / "a.json").write_text("mine")
    refused([*command, tmp_path / "a.json"], "a.json exists")
    refused([*command, files[1], "--overwrite"], "one of the inputs")
    refused([*command, tmp_path / "out.tif"], "both")
    refused([*command, tmp_path / "no" / "a.json"], "does not exist")
    assert not list(tmp_path.glob("out*"))


def test_images_of_different_places_are_reported_or_if_strict_refused(cli, refused, tmp_path):
    files = write_pair(tmp_path, landsat()[0][:, :256, :256], landsat()[1][1:4, 300:428, 300:428], ratio=2)
    command = "sharpen", *files, tmp_path / "out.tif", "--fast", "-q", "--report", tmp_path / "out.json"
    refused([*command, "--strict"], "do not match", "strict")
    assert not list(tmp_path.glob("out*"))
    code, _, printed = cli(*command)
    report = report_in(tmp_path / "out.tif")
    assert (code, report["measured"][0]["matches"]) == (0, False)
    assert "do not match" in printed
    assert printed.splitlines() == [f"unips: warning: {text}" for text in report["warnings"]]


def test_threads_keep_their_own_warnings_and_strictness(sharpener, files, tmp_path):
    def run(number):
        window, out = (100, 0, 10 + 90 * (number % 2), 50), tmp_path / f"{number}.tif"
        return report_in(sharpener.sharpen_file(*files, out, fast=True, window=window, strict=not number % 2))[
            "warnings"
        ]

    with pytest.warns(InputWarning), ThreadPoolExecutor(4) as pool:
        assert list(map(len, pool.map(run, range(4)))) == [0, 1, 0, 1]
    with pytest.raises(UnipsError, match=r"partly outside.*strict"):
        sharpener.sharpen_file(*files, tmp_path / "x.tif", fast=True, window=(100, 0, 90, 50), strict=True)
