"""Spreading a scene's tiles over a Dask distributed cluster. Every worker must see the inputs at the same paths."""

import pickle
import threading
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from typing import Any

import rasterio

from unips.arrays import Array
from unips.errors import BackendError, ServerError, UnipsError
from unips.host.blas import one_blas_thread
from unips.host.gdal import block_cache
from unips.imagery.files.pair import SMALLEST_CACHE
from unips.inference.loader import Loader
from unips.jobs.job import Job, Runner
from unips.jobs.tiling import Tile
from unips.workers import in_order

WAIT_SECONDS = 30  # How long to wait for the scheduler, and for a worker whenever there is none.
WORKER_CACHE = 8 * SMALLEST_CACHE  # bytes of GDAL's block cache, which a worker's threads share
_loading = threading.Lock()


@lru_cache(maxsize=2)
def _job(pickled: bytes, run: str) -> Job:
    """Unpickle a job, which opens its files, once for each `run` in each worker."""
    return pickle.loads(pickled)


def _fuse(pickled: bytes, run: str, tile: Tile, loader: Loader) -> Array | None:
    """The task that fuses one tile on a worker."""
    from distributed import get_worker

    threads = get_worker().state.nthreads
    with rasterio.Env(), block_cache(max(WORKER_CACHE // threads, SMALLEST_CACHE)), one_blas_thread():
        with _loading:
            job, network = _job(pickled, run), loader.worker_network(threads)
        return job.fuse(tile, network.with_streams(threads))


def _without_mosaics(job: Job) -> Job:
    """The job without the first pass's mosaics, which are large, and which no tile needs."""
    parts = []
    for part in job.parts:
        statistics = replace(part.plan.statistics, mosaics=[])
        parts.append(replace(part, plan=replace(part.plan, statistics=statistics)))
    return replace(job, parts=parts)


class _Pending:
    """A tile's future, which gives up once the cluster has been empty for a while."""

    def __init__(self, client: Any, future: Any) -> None:
        self.client, self.future, self.cancel = client, future, future.cancel

    def result(self) -> Array | None:
        while True:
            try:
                return self.future.result(timeout=2)
            except TimeoutError:
                self.client.wait_for_workers(1, timeout=WAIT_SECONDS)


def on_cluster(address: str, loader: Loader) -> Runner:
    """A runner that fuses tiles on the cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise BackendError.missing_extra("a scheduler", "dask") from None

    def run(job: Job, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        try:
            with Client(address, timeout=WAIT_SECONDS, set_as_default=False) as client:
                client.wait_for_workers(1, timeout=WAIT_SECONDS)
                # Every task carries the job. Scattered data would be lost if the worker that held it died.
                pickled = pickle.dumps(_without_mosaics(job))

                def submit(tile: Tile) -> _Pending:
                    return _Pending(client, client.submit(_fuse, pickled, client.id, tile, loader, pure=False))

                with closing(in_order(submit, tiles, 2 * sum(client.nthreads().values()))) as results:
                    yield from results
        except UnipsError:
            raise
        except Exception as error:  # whatever a worker raised, or the connection did
            raise ServerError(f"the Dask cluster at {address} failed: {error or type(error).__name__}") from None

    return run
