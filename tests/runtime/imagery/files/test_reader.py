"""Files as people store them."""

import os
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil

from tests.support import SHARED, grid, http_server, make_pair, needs_shared, psnr, read, run_unips, write, write_pair
from unips.imagery.files.reader import RasterFile


def test_near_infrared_tagged_as_alpha_is_data(fuse, tmp_path, pair, clean):
    files = write_pair(tmp_path, pair[0], (pair[1] / 14).round().astype("uint8"), photometric="RGB", alpha="YES")
    assert psnr(fuse(*files) * 14.0, clean) > 42
    with rasterio.open(fuse.out) as file:
        assert [role.name for role in file.colorinterp] == ["red", "green", "blue", "undefined"]


def test_vrt_jpeg_2000_and_urls(fuse, tmp_path, pair):
    pan, ms = write_pair(tmp_path, *(image.round().astype("uint16") for image in pair[:2]))
    expected = fuse(pan, ms)
    rasterio.shutil.copy(pan, tmp_path / "pan.vrt", "VRT")
    rasterio.shutil.copy(ms, tmp_path / "ms.jp2", "JP2OpenJPEG", reversible="YES", quality=100)
    np.testing.assert_array_equal(fuse(tmp_path / "pan.vrt", tmp_path / "ms.jp2"), expected)

    rasterio.shutil.copy(pan, tmp_path / "cog.tif", "COG")
    with http_server(tmp_path) as server:
        run_unips("sharpen", f"{server.url}/cog.tif", ms, tmp_path / "url.tif")
    np.testing.assert_array_equal(read(tmp_path / "url.tif"), expected)


@needs_shared
@pytest.mark.parametrize(
    "name", ["cbers4a_small", "l8_ethiopia_small", "wv2_rotterdam_2", "vhr_henan", "l7_slcoff_cloud"]
)
def test_real_awkward_pairs(fuse, name):
    pan, ms = (SHARED / "awkward" / name / f"{part}.tif" for part in ("pan", "ms"))
    result, coarse = fuse(pan, ms, masked=True), np.ma.masked_equal(read(ms), 0)
    assert np.ma.getmaskarray(result)[0].mean() == pytest.approx(
        max(np.mean(coarse.filled(0)[0] == 0), np.mean(read(pan) == 0)), abs=0.03
    )
    np.testing.assert_allclose(result.mean((1, 2)), coarse.mean((1, 2)), rtol=0.02)
    assert result[:, read(pan)[0] == 0].count() == 0


@pytest.mark.parametrize(
    "form", ["zip://a.zip!{}", "zip://a.zip!/{}", "zip+file://{folder}/a.zip!{}", "/vsizip/a.zip/{}"]
)
def test_files_in_a_zip(fuse, files, tmp_path, monkeypatch, form):
    monkeypatch.chdir(tmp_path)
    with zipfile.ZipFile("a.zip", "w") as archive:
        for path in files:
            archive.write(path.name)
    np.testing.assert_array_equal(fuse(*(form.format(path.name, folder=tmp_path) for path in files)), fuse(*files))


@pytest.mark.parametrize("field", ["descriptions", "units", "tags", "crs"])
def test_metadata_that_is_not_utf8(fuse, files, field):
    expected = fuse(*files)
    custom = rasterio.CRS.from_wkt(
        rasterio.CRS.from_proj4("+proj=tmerc +lon_0=3.1").to_wkt().replace("unknown", "GrQn", 1)
    )
    for path in files:
        with rasterio.open(path, "r+") as file:
            if field == "tags":
                file.update_tags(1, note="GrQn")
            else:
                setattr(file, field, custom if field == "crs" else ["GrQn"] * file.count)
        path.write_bytes(path.read_bytes().replace(b"GrQn", b"Gr\xfcn"))
    np.testing.assert_array_equal(fuse(*files), expected)
    with rasterio.open(fuse.out) as file:
        assert "Grün" in str(
            file.tags(1) if field == "tags" else file.crs.to_wkt() if field == "crs" else getattr(file, field)
        )


def test_paths_that_are_not_utf8(cli, refused, fuse, files, tmp_path):
    (folder := tmp_path / os.fsdecode(b"M\xfcnchen")).mkdir()
    pan, ms, out = (folder / os.fsdecode(name) for name in (b"pan.tif", b"gr\xfcn.tif", b"sch\xf6n.tif"))
    for source, target in zip(files, (pan, ms), strict=True):
        shutil.copy(source, target)
    assert cli("sharpen", pan, ms, out, "-q") == (0, "", "")
    np.testing.assert_array_equal(read(shutil.copy(out, tmp_path / "copy.tif")), fuse(*files))
    assert sorted(folder.iterdir()) == sorted([pan, ms, out])
    refused(["sharpen", pan, folder / "absent.tif", tmp_path / "x.tif"], "absent.tif", "no such file")


def test_thousands_of_bands_are_refused_before_any_is_looked_at(refused, files, tmp_path, monkeypatch):
    bands = "".join(f'<VRTRasterBand dataType="Byte" band="{n}"/>' for n in range(1, 60_001))
    (tmp_path / "ms.vrt").write_text(f'<VRTDataset rasterXSize="32" rasterYSize="24">{bands}</VRTDataset>')
    monkeypatch.setattr("unips.imagery.files.reader.RasterFile.labels", None)
    refused(["sharpen", files[0], tmp_path / "ms.vrt", tmp_path / "out.tif"], "60000 bands", "limit is 512")
    refused(["sharpen", tmp_path / "ms.vrt", files[1], tmp_path / "out.tif"], "60000 bands", "limit")


def test_running_out_of_memory_is_not_called_damage(tmp_path):
    """The file is one strip of 1.8 GB, and the process may map only half a gigabyte more than it has."""
    profile = {"width": 30_000, "height": 30_000, "count": 1, "dtype": "uint16", "blockysize": 30_000}
    rasterio.open(tmp_path / "big.tif", "w", "GTiff", compress="deflate", sparse_ok=True, **profile).close()
    program = """if True:
        import resource, sys
        from unips.console import report_errors
        from unips.imagery.files.reader import RasterFile
        file, mapped = RasterFile("big.tif"), int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (mapped + (1 << 29),) * 2)
        sys.exit(report_errors("unips", lambda: file.read([1], (slice(0, 8), slice(0, 8)), [None])))"""
    run = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.stderr == "unips: error: out of memory; GDAL could not read big.tif\n"


def test_another_installs_proj_database_does_not_cost_the_crs(tmp_path, pair):
    named = zip(("pan.tif", "ms.tif"), pair, (1, 4), strict=False)
    files = [write(tmp_path / name, image, grid(pixel), crs="EPSG:27700") for name, image, pixel in named]
    with closing(sqlite3.connect(tmp_path / "proj.db")) as database:
        database.execute("create table metadata (key, value)")
    program = "import os, sys, unips; unips.sharpen_file(*sys.argv[1:]); print(os.environ['PROJ_DATA'])"
    command = [sys.executable, "-c", program, *files, tmp_path / "out.tif"]
    assert subprocess.check_output(command, env=os.environ | {"PROJ_DATA": str(tmp_path)}, text=True) == f"{tmp_path}\n"
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.crs.to_epsg(confidence_threshold=100) == 27700


@pytest.mark.slow
def test_a_wide_scenes_blocks_are_read_once(sharpener, tmp_path, monkeypatch):
    """The kernel counts the bytes that the tiles read. The network is left out, and the cache's floor is lowered."""
    images = (np.tile(image.astype("uint16"), (1, 3, 24)) for image in make_pair(256, 256)[:2])
    blocks = {"tiled": True, "blockxsize": 256, "blockysize": 256, "compress": "deflate", "zlevel": 1}
    named = zip(("pan.tif", "ms.tif"), images, (1, 4), strict=True)
    files = [write(tmp_path / name, image, grid(pixel), **blocks) for name, image, pixel in named]
    counts, read_window = [], RasterFile.read

    def counting_read(*arguments):
        def bytes_read():
            return int(Path("/proc/thread-self/io").read_text().split()[1])

        before, image = bytes_read(), read_window(*arguments)
        counts.append((bytes_read() - before) * (tmp_path / "out.tif.partial").exists())
        return image

    monkeypatch.setattr(RasterFile, "read", counting_read)
    monkeypatch.setattr("unips.jobs.tiles.job.fuse_window", lambda window, *_: window.pan.repeat(4, 0))
    monkeypatch.setattr("unips.imagery.files.block_cache.SMALLEST_CACHE", 0)
    monkeypatch.setattr("unips.jobs.output.tile_file.FLUSH_BYTES", 1 << 19)
    sharpener.sharpen_file(*files, tmp_path / "out.tif", tile=128)
    assert counts
    assert sum(counts) < 1.2 * sum(path.stat().st_size for path in files)
