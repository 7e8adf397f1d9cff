"""Blocks that we compress and append ourselves, as GDAL reads them."""

from itertools import product

import numpy as np
import pytest
import rasterio

from tests.support import make_pair, read, write_pair
from unips import UnipsError
from unips.jobs.output.formats import choose_format
from unips.jobs.output.tiff_blocks import BlockFile
from unips.jobs.output.writer import SceneWriter
from unips.options import DTYPES, FileOptions

SIDE = 256


def empty_file(path, image, **options):
    bands, height, width = image.shape
    creation = choose_format(path, FileOptions(), bands, image.dtype).tiles | options
    rasterio.open(path, "w", "GTiff", width, height, bands, dtype=image.dtype, SPARSE_OK=True, **creation).close()
    return path


def noise(dtype, *shape):
    """Random bits, so that every difference overflows somewhere."""
    content = np.random.default_rng(0).bytes(np.prod(shape) * np.dtype(dtype).itemsize)
    return np.frombuffer(content, dtype).reshape(shape)


def windows_of(image):
    return list(product(*([slice(at, min(at + SIDE, n)) for at in range(0, n, SIDE)] for n in image.shape[1:])))


def filled(path, image, first=0):
    blocks = BlockFile.open(path, image.dtype, SIDE)
    blocks.keep_only(windows_of(image)[:first])
    for window in windows_of(image)[first:]:
        blocks.append(window, blocks.compress(image[:, *window]))
    return blocks


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(1, 5, 3), (2, 128, 100), (3, 300, 641)], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"BIGTIFF": "YES", "BLOCKXSIZE": 16, "BLOCKYSIZE": 32}], ids=["TIFF", "BigTIFF"]
)
def test_gdal_reads_every_bit(tmp_path, dtype, shape, options):
    image = noise(dtype, *shape)
    assert filled(empty_file(tmp_path / "a.tif", image, **options), image).reads_back()
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.read().tobytes() == image.tobytes()


@pytest.mark.parametrize(
    "options",
    [{"INTERLEAVE": "PIXEL"}, {"PREDICTOR": 1}, {"COMPRESS": "LZW"}, {"ENDIANNESS": "BIG"}, {"BLOCKXSIZE": 96}],
    ids=str,
)
def test_any_other_kind_of_file_is_left_to_gdal(tmp_path, options):
    image = noise("uint16", 2, 300, 300)
    assert BlockFile.open(empty_file(tmp_path / "a.tif", image, **options), image.dtype, SIDE) is None


def test_blocks_that_are_written_again_leave_nothing_behind(tmp_path):
    image = noise("uint16", 2, 300, 641)
    path = filled(empty_file(tmp_path / "a.tif", image), image).path
    once = path.read_bytes()
    assert filled(path, image, first=2).reads_back()
    assert path.read_bytes() == once


def flip_a_bit(content, _):
    content[len(content) // 2] ^= 1


def cut_the_end(content, _):
    del content[-1000:]


def lose_an_entry(content, blocks):
    content[blocks._byte_counts.place : blocks._byte_counts.place + 4] = bytes(4)


@pytest.mark.parametrize("damage", [flip_a_bit, cut_the_end, lose_an_entry])
def test_a_damaged_file_never_gets_its_name(sharpener, tmp_path, monkeypatch, damage):
    files, finish = write_pair(tmp_path, *make_pair(256, 384)[:2]), SceneWriter._finish
    expected = read(sharpener.sharpen_file(*files, tmp_path / "whole.tif", tile=128, fast=True))

    def damage_and_finish(writer):
        content = bytearray(writer.tiles.path.read_bytes())
        damage(content, writer.tiles.blocks)
        writer.tiles.path.write_bytes(content)
        finish(writer)

    with monkeypatch.context() as patch, pytest.raises(UnipsError, match="does not read back"):
        patch.setattr(SceneWriter, "_finish", damage_and_finish)
        sharpener.sharpen_file(*files, tmp_path / "out.tif", tile=128, fast=True)
    assert not (tmp_path / "out.tif").exists()
    resumed = sharpener.sharpen_file(*files, tmp_path / "out.tif", tile=128, fast=True, resume=True)
    np.testing.assert_array_equal(read(resumed), expected)
    assert resumed.stat().st_size == (tmp_path / "whole.tif").stat().st_size


def test_a_classic_tiff_that_would_pass_4_gb_says_so(tmp_path):
    image = noise("uint8", 1, 5, 3)
    blocks = BlockFile.open(empty_file(tmp_path / "a.tif", image), image.dtype, SIDE)
    blocks._end = 1 << 32
    with pytest.raises(OSError, match="BIGTIFF=YES"):
        blocks.append(windows_of(image)[0], blocks.compress(image))
