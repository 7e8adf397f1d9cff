"""The pool of threads, and who gets to use it."""

import threading

import pytest
import xarray

import unips
from tests.support import make_pair, write_pair
from unips.fusion.registration import alignment
from unips.workers import Workers


def test_results_come_in_order_from_threads_that_last_until_the_pool_closes():
    together = threading.Barrier(2, timeout=120)

    def work(item):
        together.wait()
        return item, threading.current_thread()

    with Workers(2) as workers:
        items, threads = zip(*workers.map(work, range(6)), *workers.map(work, range(6, 8)), strict=True)
    assert items == tuple(range(8))
    assert len(set(threads)) == 2
    assert not any(thread.is_alive() for thread in threads)


def test_a_pipeline_that_is_given_up_leaves_no_work_running():
    started, giving_up, finished = threading.Event(), threading.Event(), []

    def work(item):
        if item == 1:
            started.set()
            assert giving_up.wait(120)
        finished.append(item)

    with Workers(1) as workers:
        results = workers.pipeline(work, range(100))
        next(results)
        assert started.wait(120)
        threading.Timer(0.05, giving_up.set).start()
        results.close()
        assert finished == [0, 1]


@pytest.mark.parametrize("caller", ["arrays", "xarray", "lazy xarray", "evaluate"])
def test_every_first_pass_runs_on_the_workers(caller, cli, tmp_path, monkeypatch):
    (pan, ms, _), match, threads = make_pair(64, 640, ratio=2), alignment.match, set()

    def spy(*arguments):
        threads.add(threading.current_thread().name.partition("_")[0])
        return match(*arguments)

    monkeypatch.setattr(alignment, "match", spy)
    if caller == "evaluate":
        write_pair(tmp_path, pan, ms, ratio=2)
        assert cli("evaluate", tmp_path, "--threads", 2, "--reduced-only", "-q")[0] == 0
    elif caller == "arrays":
        unips.sharpen(pan, ms, threads=2)
    else:
        images = [xarray.DataArray(image, dims=("band", "y", "x")) for image in (pan, ms)]
        images = [image.chunk() for image in images] if caller == "lazy xarray" else images
        unips.sharpen(*images, threads=2).compute(scheduler="synchronous")
    assert threads == {"unips"}
