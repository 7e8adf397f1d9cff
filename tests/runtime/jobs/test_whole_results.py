"""Exit status 0 means a whole result of the inputs that were named, with its place and its tags."""

import json
import multiprocessing
import os
import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image

import unips
from tests.runtime.imagery.deliveries import vendors
from tests.support import CRS, grid, make_pair, read, write, write_pair
from unips.errors import InputError, OutputError
from unips.jobs.resume.work_folder import WorkFolder


def cut(path, count):
    os.truncate(path, os.path.getsize(path) - count)


def zero_the_middle(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 3 : 2 * len(data) // 3] = bytes(2 * len(data) // 3 - len(data) // 3)
    path.write_bytes(data)


DAMAGE = {
    "pixels lost": zero_the_middle,
    "cut short": lambda path: cut(path, os.path.getsize(path) // 4),
    "sidecar lost": lambda path: os.remove(f"{path}.aux.xml"),
    "sidecar cut short": lambda path: cut(f"{path}.aux.xml", 20),
}


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *(("out.png", damage) for damage in DAMAGE),
        ("out.img", "pixels lost"),
        ("out.img", "cut short"),
        ("out.jpg", "cut short"),
        ("out.jpg", "sidecar lost"),
        ("out.jp2", "pixels lost"),
    ],
)
def test_a_copy_that_gdal_broke_in_silence_is_an_error_and_keeps_the_tiles(files, tmp_path, monkeypatch, name, damage):
    out, copy, options = tmp_path / name, rasterio.shutil.copy, {"rgb": True, "bands": "1-3", "fast": True}
    with monkeypatch.context() as patch:
        patch.setattr(rasterio.shutil, "copy", lambda a, b, *c, **d: (copy(a, b, *c, **d), DAMAGE[damage](b)))
        with pytest.raises(OutputError, match="--resume"):
            unips.sharpen_file(*files, out, **options)
    assert not out.exists()
    unips.sharpen_file(*files, out, resume=True, **options)
    assert np.array_equal(read(out), read(unips.sharpen_file(*files, tmp_path / f"new-{name}", **options)))


@pytest.mark.parametrize("setting", [("GDAL_PAM_ENABLED", "NO"), ("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")])
@pytest.mark.parametrize("name", ["out.png", "out.jpg", "out.jp2", "out.img"])
def test_a_picture_keeps_its_place_when_sidecars_are_off(files, tmp_path, monkeypatch, setting, name):
    with monkeypatch.context() as patch:
        patch.setenv(*setting)
        unips.sharpen_file(*files, tmp_path / name, rgb=True, bands="1-3", fast=True)
    with rasterio.open(tmp_path / name) as result:
        assert (result.crs, result.transform) == (CRS, grid(1))


def test_an_input_whose_sidecar_is_hidden_gets_a_warning(tmp_path, monkeypatch):
    pan, ms, _ = make_pair(bands=3)
    files = [write(tmp_path / f"{n}.png", x.astype("u2"), grid(n), driver="PNG") for n, x in ((1, pan), (4, ms))]
    monkeypatch.setenv("GDAL_PAM_ENABLED", "NO")
    with pytest.warns(unips.InputWarning, match="sidecars are switched off"):
        unips.sharpen_file(*files, tmp_path / "out.tif", fast=True)


@pytest.mark.parametrize(
    ("option", "crs"), [({"TILING_SCHEME": "GoogleMapsCompatible"}, 3857), ({"TARGET_SRS": "EPSG:4326"}, 4326)]
)
def test_a_cog_may_be_reprojected(files, fuse, tmp_path, option, crs):
    plain, warped = fuse(*files), fuse(*files, masked=True, format="COG", creation_options=option)
    with rasterio.open(fuse.out) as result:
        assert result.crs.to_epsg() == crs
        assert "UNIPS_REPORT" in result.tags()
        assert warped[0][result.dataset_mask() & (warped[0].data > 0) > 0].mean() == pytest.approx(
            plain[0].mean(), 0.02
        )
    bare = [write(tmp_path / f"bare-{path.name}", read(path)) for path in files]
    with pytest.raises(InputError, match="not on a map"):
        fuse(*bare, format="COG", creation_options=option)


def test_a_cog_of_four_bytes_has_no_alpha_in_any_overview(fuse, tmp_path):
    pan, ms, _ = make_pair(96, 300)
    files = write_pair(tmp_path, pan, (ms / 12).astype("u1"), photometric="MINISBLACK")
    assert np.array_equal(fuse(*files), fuse(*files, format="COG", creation_options={"BLOCKSIZE": 128}))
    with Image.open(fuse.out) as picture:
        assert picture.n_frames > 1
        for frame in range(picture.n_frames):
            picture.seek(frame)
            assert not any(picture.tag_v2[338])


def test_a_batch_skips_a_copy_of_its_product_and_no_other_of_that_name(sharpener, tmp_path):
    def outcome(product):
        return sharpener.sharpen_batch([product], tmp_path / "results", fast=True)[0]

    first = vendors.kompsat(tmp_path / "scene")
    assert outcome(first).status == "done"
    copy, other, elsewhere = (shutil.copytree(first, tmp_path / name / "scene") for name in "abc")
    assert outcome(copy).status == "skipped"
    write(next(other.glob("*_P.tif")), vendors.pan_pixels() + 1, grid(1))
    write(next(elsewhere.glob("*_P.tif")), vendors.pan_pixels(), grid(1, left=4))
    assert all("made of other images" in outcome(product).error for product in (other, elsewhere))

    with rasterio.open(outcome(first).out, "r+") as result:  # 0.2.0 stored no digest of the inputs.
        report = json.loads(result.tags()["UNIPS_REPORT"])
        result.update_tags(UNIPS_REPORT=json.dumps({key: report[key] for key in report.keys() - {"inputs"}}))
    assert (outcome(copy).status, outcome(elsewhere).status) == ("skipped", "failed")


def test_resume_cleans_up_after_a_late_kill(files, tmp_path, monkeypatch):
    out = tmp_path / "out.png"
    options = {"fast": True, "rgb": True, "bands": "1-3"}
    with monkeypatch.context() as patch:
        patch.setattr(WorkFolder, "_clear_all", lambda _: None)
        unips.sharpen_file(*files, out, **options)
    assert (tmp_path / "out.png.partial" / "tiles.tif").exists()
    unips.sharpen_file(*files, out, resume=True, **options)
    assert sorted(path.name for path in tmp_path.glob("out*")) == ["out.png", "out.png.aux.xml"]


def test_the_longest_names(files, tmp_path):
    assert read(unips.sharpen_file(*files, tmp_path / ("漢" * 83 + ".tif"), fast=True)).shape == (4, 96, 128)
    with pytest.raises(InputError, match="no room for its sidecar"):
        unips.sharpen_file(*files, tmp_path / ("漢" * 83 + ".png"), fast=True, rgb=True, bands="1-3")


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("options", [{"rgb": True, "bands": "1-3"}, {"format": "COG"}], ids=["picture", "COG"])
def test_a_forked_child_writes_what_its_parent_does(tmp_path, options):
    files = write_pair(tmp_path, *make_pair(256, 640)[:2])

    def sharpen(name):
        return unips.sharpen_file(*files, tmp_path / name, fast=True, threads=2, **options)

    expected, child = (
        read(sharpen("parent.tif")),
        multiprocessing.get_context("fork").Process(target=sharpen, args=["child.tif"]),
    )
    child.start()
    child.join(60)
    child.kill()
    assert np.array_equal(read(tmp_path / "child.tif"), expected)


def test_a_frames_time_copyright_and_position_are_kept(tmp_path):
    pan, ms, _ = make_pair(bands=3)
    exif = Image.Exif()
    exif.update({0x8298: "A. Survey", 0x0112: 1})
    exif.get_ifd(0x8769)[0x9003] = "2020:05:17 10:30:00"
    exif.get_ifd(0x8825).update({1: "N", 2: (47.0, 30.0, 15.0)})
    Image.fromarray((pan[0] / 12).astype("u1")).save(tmp_path / "pan.jpg", exif=exif, quality=95)
    with rasterio.open(write(tmp_path / "ms.tif", ms), "r+") as file:
        file.update_tags(TIFFTAG_COPYRIGHT="Another", TIFFTAG_SOFTWARE="a camera")
    with rasterio.open(unips.sharpen_file(tmp_path / "pan.jpg", tmp_path / "ms.tif", tmp_path / "out.tif")) as result:
        tags = result.tags()
    assert (tags["EXIF_Copyright"], tags["TIFFTAG_COPYRIGHT"]) == ("A. Survey", "Another")
    assert (tags["EXIF_DateTimeOriginal"], tags["EXIF_GPSLatitude"]) == ("2020:05:17 10:30:00", "(47) (30) (15)")
    assert not {"EXIF_Orientation", "TIFFTAG_SOFTWARE"} & tags.keys()
    with Image.open(
        unips.sharpen_file(tmp_path / "pan.jpg", tmp_path / "ms.tif", tmp_path / "out.jpg", rgb=True)
    ) as jpeg:
        assert jpeg.getexif().get_ifd(0x8825)[2] == (47, 30, 15)


def test_a_result_with_rpcs_says_that_it_is_not_on_a_map(cli, tmp_path):
    assert "not yet on a map" in cli("sharpen", vendors.gaofen(tmp_path / "scene"), tmp_path / "out.tif", "--fast")[2]
    assert "not yet on a map" in cli("info", tmp_path / "out.tif")[1]
