"""Fusion with no neural network."""

import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rioxarray

import unips
from tests.support import corner_aligned, make_pair, psnr, read, write_pair
from unips.errors import InputError
from unips.evaluation.classical import mtf_glp_back_projected
from unips.inference.backends import cuda
from unips.jobs.output.writer import SceneWriter
from unips.jobs.tiles.job import TileJob


@pytest.fixture
def larger_files(tmp_path):
    return write_pair(tmp_path, *make_pair(160, 192)[:2])


def test_it_beats_the_best_classical_method_and_is_the_same_from_any_sharpener(sharpener, wald):
    pan, ms, truth = wald
    result = unips.sharpen(pan, ms, fast=True)
    assert psnr(result, truth) > psnr(mtf_glp_back_projected(pan, ms, corner_aligned(pan, ms)), truth) + 0.3
    np.testing.assert_array_equal(sharpener(pan, ms, fast=True), result)
    assert psnr(sharpener(pan, ms), result) < 70


def test_it_imports_no_inference_engine_and_says_so_in_the_tags(files, tmp_path):
    script = "import sys, unips.cli; unips.cli.main(); print({'openvino', 'onnxruntime', 'torch'} & set(sys.modules))"
    command = [sys.executable, "-c", script, "sharpen", *files, tmp_path / "out.tif", "--fast", "-q"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "set()\n"
    with rasterio.open(tmp_path / "out.tif") as result:
        assert (result.tags()["UNIPS_MODEL"].strip(), result.tags()["UNIPS_STEPS"]) == ("none", "0")


def test_a_quiet_run_on_files_imports_nothing_for_links_or_for_a_gpu(files, tmp_path):
    unwanted = {"http.client", "tqdm", "importlib.metadata"} | (set() if cuda.has_driver() else {"cuda.bindings"})
    script = f"import sys, unips.cli; unips.cli.main(); print({unwanted} & set(sys.modules))"
    command = [sys.executable, "-c", script, "sharpen", *files, tmp_path / "out.tif", "-q"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "set()\n"


def test_tiles_and_windows_agree_with_the_whole(fuse, larger_files):
    whole = fuse(*larger_files, fast=True)
    assert psnr(fuse(*larger_files, fast=True, tile=50), whole) > 65
    assert psnr(fuse(*larger_files, fast=True, window=(21, 30, 70, 45)), whole[:, 30:75, 21:91]) > 60


def test_a_stopped_run_resumes_only_as_a_fast_one(cli, refused, larger_files, tmp_path, monkeypatch):
    arguments, write = ["sharpen", *larger_files, tmp_path / "out.tif", "--tile", 64, "-q"], SceneWriter.write

    def write_four(writer, image):
        if len(writer.checksums) == 4:
            raise KeyboardInterrupt
        write(writer, image)

    with monkeypatch.context() as patch:
        patch.setattr(SceneWriter, "write", write_four)
        assert cli(*arguments, "--fast")[0] == 130
    refused([*arguments, "--resume"], "cannot resume")
    fused, original = [], TileJob.fuse
    monkeypatch.setattr(TileJob, "fuse", lambda *given: fused.append(1) or original(*given))
    assert cli(*arguments, "--fast", "--resume") == (0, "", "")
    assert len(fused) == 9 - 4
    unbroken = unips.sharpen_file(*larger_files, tmp_path / "unbroken.tif", fast=True, tile=64)
    np.testing.assert_array_equal(read(tmp_path / "out.tif"), read(unbroken))


@pytest.mark.slow
def test_it_runs_on_xarray_and_on_a_cluster(fuse, larger_files):
    from distributed import Client, LocalCluster

    expected = fuse(*larger_files, fast=True, tile=64)
    pan, ms = (rioxarray.open_rasterio(path, chunks=50) for path in larger_files)
    lazy = unips.sharpen(pan, ms, fast=True, tile=64)
    assert lazy.chunks
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster):
        assert psnr(lazy.compute(), expected) > 100
        assert psnr(fuse(*larger_files, fast=True, tile=64, scheduler=cluster.scheduler_address), expected) > 100


@pytest.mark.parametrize(
    "flags",
    [
        "--steps 1",
        "--guidance 1",
        "--reuse",
        "--model T",
        "--backend native",
        "--precision fp32",
        "--server 127.0.0.1:1",
    ],
)
def test_an_option_that_needs_the_network_is_refused(refused, files, tmp_path, flags):
    refused(["sharpen", *files, tmp_path / "out.tif", "--fast", *flags.split()], "fast", flags.split()[0][2:])
    assert not (tmp_path / "out.tif").exists()


def test_a_fast_sharpener_has_no_network_to_fall_back_on(pair):
    with unips.Sharpener(fast=True) as sharpener, pytest.raises(InputError, match="fast=True"):
        sharpener(*pair[:2], fast=False)
