"""The native kernels' pool of threads."""

import multiprocessing
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from unips.cpu_kernels.library import library
from unips.cpu_kernels.pool import Pool
from unips.inference.backends.native.ops import Ops, pack_convolution

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it forks, or reads /proc")
RANDOM = np.random.default_rng(0)
IMAGE = RANDOM.standard_normal((1, 16, 50, 70), np.float32)
FILTERS = [(pack_convolution(RANDOM.standard_normal((16, 16, side, side), np.float32)), side) for side in (1, 3, 7)]


def work(threads, scale=1):
    """Kernels with several chunks each, and with scratch memory that no two threads may share."""
    ops, x = Ops(library(), Pool(), threads), IMAGE * scale
    for packed, side in FILTERS:
        x = ops.convolve([("project", None, FILTERS[0][0])], x, packed, side, 1)
    results = ops.moments(x, x), ops.channels_first(x), ops.average_pool(x), ops.unshuffle(IMAGE, 2)
    return np.concatenate([result.ravel() for result in results])


def threads_of_this_process():
    return set(Path("/proc/self/task").iterdir())


def test_many_callers_at_once_each_get_the_result_of_one_thread():
    expected = [work(1, scale) for scale in range(1, 5)]
    with ThreadPoolExecutor(6) as callers:
        results = callers.map(lambda index: work(1 + index % 5, 1 + index % 4), range(60))
        for index, result in enumerate(results):
            np.testing.assert_array_equal(result, expected[index % 4])


def in_a_forked_process(check):
    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    code = child.exitcode
    child.kill()
    assert code == 0


@on_linux
def test_a_fork_in_the_middle_of_a_loop_gets_workers_of_its_own():
    expected, done = work(1), threading.Event()

    def keep_busy():
        while not done.is_set():
            work(3)

    def check():
        before = threads_of_this_process()
        np.testing.assert_array_equal(work(3), expected)
        assert len(threads_of_this_process() - before) == 2

    with ThreadPoolExecutor(1) as background:
        busy = background.submit(keep_busy)
        try:
            for _ in range(5):
                in_a_forked_process(check)
        finally:
            done.set()
    busy.result()


@on_linux
def test_idle_workers_sleep_and_then_end():
    def is_asleep(thread):
        return (thread / "stat").read_text().rpartition(") ")[2].startswith("S")

    def check():
        before, expected = threads_of_this_process(), work(4)
        workers = threads_of_this_process() - before
        assert len(workers) == 3
        while not all(map(is_asleep, workers)):
            time.sleep(0.01)
        while workers & threads_of_this_process():
            time.sleep(0.1)
        np.testing.assert_array_equal(work(4), expected)

    library()
    in_a_forked_process(check)
