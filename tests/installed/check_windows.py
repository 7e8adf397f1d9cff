"""What differs on Windows. These run there, from `run.sh`."""

import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio

from tests.support import grid, make_pair, read, run_unips, write, write_pair
from unips.cpu_kernels import compiler
from unips.cpu_kernels.library import COMPILED, load_from_source
from unips.host import machine
from unips.jobs.tiles.job import TileJob
from unips.storage.cache import cache_folder

FLAGS = "--backend", "native", "--tile", "64", "-q"
# This saves after every tile, and dies without cleaning up when the fourth has been written and not yet saved.
DIES = """
import os, sys, unips.cli, unips.jobs.output.writer as writer
writer.SAVE_SECONDS, save = 0, writer.SceneWriter._save
writer.SceneWriter._save = lambda self: os.kill(os.getpid(), 9) if len(self.checksums) == 4 else save(self)
sys.exit(unips.cli.main())
"""


@pytest.fixture
def folder(tmp_path):
    """Its name has a space, brackets, and letters that cp1252 lacks."""
    path = tmp_path / "Łódź [東京]"
    path.mkdir()
    return path


@pytest.fixture
def pair(folder):
    return write_pair(folder, *make_pair(192, 192)[:2])


@pytest.fixture
def expected(pair, folder, cli):
    assert cli("sharpen", *pair, folder / "expected.tif", *FLAGS) == (0, "", "")
    return read(folder / "expected.tif")


@pytest.fixture
def bands(pair, folder):
    return [write(folder / f"B{index}.TIF", band[None], grid(4)) for index, band in enumerate(read(pair[1]), 1)]


def test_a_killed_run_resumes_to_the_same_pixels_as_a_cog(pair, folder, expected, cli, monkeypatch):
    arguments = ["sharpen", *pair, folder / "out.tif", *FLAGS, "--format", "cog"]
    assert subprocess.run([sys.executable, "-c", DIES, *arguments], check=False).returncode == 9
    fused, fuse = [], TileJob.fuse
    monkeypatch.setattr(TileJob, "fuse", lambda *arguments: fused.append(1) or fuse(*arguments))
    assert cli(*arguments, "--resume") == (0, "", "")
    assert len(fused) == 9 - 3
    np.testing.assert_array_equal(read(folder / "out.tif"), expected)
    with rasterio.open(folder / "out.tif") as result:
        assert result.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert not (folder / "out.tif.partial").exists()


def test_an_output_that_is_open_elsewhere_is_refused_before_any_work(pair, folder, expected, cli, refused, monkeypatch):
    out, sidecar = folder / "expected.tif", folder / "expected.tif.aux.xml"
    sidecar.write_text("<PAMDataset/>")
    with out.open("rb"), monkeypatch.context() as patch:
        patch.setattr(TileJob, "fuse", None)
        refused(["sharpen", *pair, out, *FLAGS, "--overwrite"], "open in another program")
    assert sidecar.exists()
    assert cli("sharpen", *pair, out, *FLAGS, "--overwrite")[0] == 0
    np.testing.assert_array_equal(read(out), expected)


def test_wildcards_are_expanded(pair, bands, folder, expected, cli):
    assert cli("sharpen", pair[0], folder / "B*.TIF", folder / "out.tif", *FLAGS) == (0, "", "")
    np.testing.assert_array_equal(read(folder / "out.tif"), expected)


def write_item(path, pan, bands):
    """A STAC item with these links."""
    links = dict(zip(("pan", "blue", "green", "red", "nir"), (pan, *bands), strict=True))
    assets = {name: {"href": link, "eo:bands": [{"common_name": name}]} for name, link in links.items()}
    item = {"type": "Feature", "stac_version": "1.0.0", "id": "scene", "properties": {}, "assets": assets}
    path.write_text(json.dumps(item))
    return path


def test_a_stac_item_may_link_to_a_drive(pair, bands, tmp_path, folder, expected, cli):
    (tmp_path / "catalogue").mkdir()
    item = write_item(
        tmp_path / "catalogue" / "item.json", pair[0].as_uri(), [*map(Path.as_uri, bands[:3]), str(bands[3])]
    )
    assert cli("sharpen", item, folder / "out.tif", *FLAGS) == (0, "", "")
    np.testing.assert_array_equal(read(folder / "out.tif"), expected)


def test_an_archive_that_needs_an_alias_opens_without_symbolic_links(pair, bands, folder, expected, cli, monkeypatch):
    def refuse(*_, **__):
        raise OSError("A required privilege is not held by the client")

    item = write_item(folder / "item.json", pair[0].name, [band.name for band in bands])
    with tarfile.open(folder / "order {1}.tar", "w") as archive:
        for path in (item, pair[0], *bands):
            archive.add(path, f"order/{path.name}")
    monkeypatch.setattr(os, "symlink", refuse)
    assert cli("sharpen", folder / "order {1}.tar", folder / "out.tif", *FLAGS) == (0, "", "")
    np.testing.assert_array_equal(read(folder / "out.tif"), expected)


def test_piped_output_survives_letters_that_the_code_page_lacks(pair, bands, folder):
    item = write_item(folder / "東京.json", pair[0].name, [band.name for band in bands])
    run = run_unips("info", item, check=False)
    assert (run.returncode, run.stderr) == (0, "")
    assert r"\u6771\u4eac" in run.stdout


def test_the_cache_is_in_the_users_local_data_and_knows_the_cpu(monkeypatch):
    monkeypatch.delenv("UNIPS_CACHE")
    assert cache_folder() == Path(os.environ["LOCALAPPDATA"], "unips", "Cache")
    # Wine shows Linux's /proc, which would hide how Windows' CPU is told.
    monkeypatch.setattr(machine, "Path", lambda _: Path("no such file"))
    assert machine._cpu_facts.__wrapped__() == {"model name": os.environ["PROCESSOR_IDENTIFIER"]}


def test_a_checkout_loads_what_the_compiler_in_cc_builds(tmp_path, monkeypatch):
    """The compiler here is a script that hands over the wheel's own library."""
    script = tmp_path / "my compiler.py"
    script.write_text(f"import shutil, sys\nshutil.copy({str(COMPILED / 'baseline.dll')!r}, sys.argv[-1])\n")
    monkeypatch.setenv("CC", f'{sys.executable} "{script}"')
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    assert load_from_source().winograd
    monkeypatch.setattr(compiler, "_run", None)
    assert load_from_source().winograd
