import os
import signal
import threading
from itertools import count

import dask
import numpy as np
import pytest
import rioxarray
from distributed import Client, LocalCluster

import unips
from tests.support import CRS, grid, make_pair, psnr, write, write_pair
from unips.jobs.output.writer import SceneWriter
from unips.jobs.tiles.job import TileJob


@pytest.fixture
def files(tmp_path):
    pan, ms, _ = make_pair(130, 150, ratio=2, origin=0.5)
    ms[:, :10, :10] = -1
    return write(tmp_path / "pan.tif", pan, grid(1)), write(tmp_path / "ms.tif", ms, grid(2, 0.5, 0.5), nodata=-1)


def test_data_arrays_keep_their_coordinates(files, fuse):
    pan, ms = map(rioxarray.open_rasterio, files)
    result = unips.sharpen(pan.squeeze(drop=True), ms.transpose("y", "x", "band"), bands=[3, 1])
    assert (result.dims, list(result.band)) == (("band", "y", "x"), [3, 1])
    assert (result.rio.crs, result.rio.transform(), result.rio.nodata) == (CRS, grid(1), -1)
    np.testing.assert_array_equal(result.x, pan.x)
    assert psnr(result, fuse(*files, bands=[3, 1])) > 90


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
@pytest.mark.parametrize("blended", [False, True])
def test_dask_arrays_stay_lazy(files, small_bundle, blended):
    def forbid(*_, **__):
        raise AssertionError("computed too early")

    options = {"model": small_bundle.folder if blended else "nano", "backend": "onnxruntime", "steps": 1, "tile": 64}
    pan, ms = (rioxarray.open_rasterio(path, chunks=50).map_blocks(lambda x: x) for path in files)
    reads = []
    ms = ms.copy(data=ms.data.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0, 0), "float32")))
    with dask.config.set(scheduler=forbid):
        lazy = unips.sharpen(pan, ms, **options)
    assert (lazy.chunks, reads) == (((4,), (64, 64, 2), (64, 64, 22)), [])
    assert psnr(lazy.compute(), unips.sharpen(pan.compute(), ms.compute(), **options).to_numpy()) > 90


def test_a_cluster_gives_the_local_result_though_a_worker_is_killed(fuse, tmp_path, monkeypatch):
    files = write_pair(tmp_path, *make_pair(256, 256)[:2])
    expected, original = fuse(*files, tile=64), SceneWriter.write
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster:
        victim = cluster.workers[0].pid

        def write_and_kill(writer, data):
            if len(writer.checksums) == 3:
                os.kill(victim, signal.SIGKILL)
            original(writer, data)

        monkeypatch.setattr(SceneWriter, "write", write_and_kill)
        assert psnr(fuse(*files, tile=64, scheduler=cluster.scheduler_address), expected) > 100
        assert cluster.workers[0].pid != victim


@pytest.fixture
def cluster():
    """Its workers are threads of this process, and it has none at first."""
    settings = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp", "worker_dashboard_address": None}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **settings) as cluster:
        yield cluster


def test_persisted_inputs_on_a_worker_with_one_thread(files, sharpener):
    expected = sharpener(*map(rioxarray.open_rasterio, files), tile=64)
    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**settings) as cluster, Client(cluster):
        pan, ms = (rioxarray.open_rasterio(path, chunks=50).persist() for path in files)
        lazy = sharpener(pan, ms, tile=64)
        del pan, ms
        assert psnr(lazy.compute(), expected) > 90


def test_an_adaptive_cluster_is_given_tasks_before_it_has_workers(files, fuse, cluster):
    cluster.adapt(minimum=0, maximum=1, interval="100ms")
    assert psnr(fuse(*files, tile=64, scheduler=cluster.scheduler_address), fuse(*files, tile=64)) > 100


def test_workers_that_join_during_a_run_get_tiles(files, fuse, cluster, monkeypatch):
    together, fuse_tile, calls = threading.Barrier(3), TileJob.fuse, count()

    def fuse_three_at_once(*arguments):
        call = next(calls)
        if call == 0:
            cluster.scale(3)
        if call < 3:
            together.wait(60)
        return fuse_tile(*arguments)

    cluster.scale(1)
    monkeypatch.setattr(TileJob, "fuse", fuse_three_at_once)
    fuse(*files, tile=32, scheduler=cluster.scheduler_address)
    assert not together.broken


def test_a_cluster_that_gets_no_worker_ends_in_a_message(files, fuse, cluster):
    patience = dask.config.set({"distributed.scheduler.no-workers-timeout": "200ms"})
    with patience, pytest.raises(unips.UnipsError, match=r"no worker for 0\.2 s"):
        fuse(*files, scheduler=cluster.scheduler_address)
