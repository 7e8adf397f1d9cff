"""Spreading a scene's tiles over a Dask distributed cluster. Every worker must see the inputs at the same paths."""

import math
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import Any

import rasterio

from unips.arrays import Array
from unips.errors import BackendError, ServerError, UnipsError
from unips.host.blas import one_blas_thread
from unips.host.gdal import block_cache
from unips.host.proj import working_proj_database
from unips.imagery.files.block_cache import SMALLEST_CACHE
from unips.inference.loader import Loader
from unips.jobs.tiles.job import Runner, TileJob
from unips.jobs.tiles.tiling import Tile

WAIT_SECONDS = 30  # The scheduler must answer within this time.
NO_WORKERS_SECONDS, NO_WORKERS_SETTING = 60, "distributed.scheduler.no-workers-timeout"
POLL_SECONDS = 0.5  # The workers are counted this often.
BACKLOG = 16  # So many tiles are submitted beyond two for each thread. An adaptive cluster grows only if tasks wait.
WORKER_CACHE = 8 * SMALLEST_CACHE  # A worker's threads share so many bytes of GDAL's block cache.
_loading = threading.Lock()


@lru_cache(maxsize=2)
def _job(pickled: bytes, run: str) -> TileJob:
    """Unpickle a job, which opens its files, once for each `run` in each worker."""
    return pickle.loads(pickled)


def _fuse(pickled: bytes, run: str, tile: Tile, loader: Loader) -> Array | None:
    """The task that fuses one tile on a worker."""
    from distributed import get_worker

    threads = get_worker().state.nthreads
    cache = block_cache(max(WORKER_CACHE // threads, SMALLEST_CACHE))
    with working_proj_database(), rasterio.Env(), cache, one_blas_thread():
        with _loading:
            job, network = _job(pickled, run), loader.worker_network(threads)
        return job.fuse(tile, network.with_streams(threads))


def _without_mosaics(job: TileJob) -> TileJob:
    """The job without the first pass's mosaics, which are large, and which no tile needs."""
    parts = []
    for part in job.parts:
        statistics = replace(part.plan.statistics, mosaics=[])
        parts.append(replace(part, plan=replace(part.plan, statistics=statistics)))
    return replace(job, parts=parts)


def _patience() -> float:
    """The seconds for which the cluster may have no worker. Dask has a setting for that, which is unset by default."""
    import dask

    return dask.utils.parse_timedelta(dask.config.get(NO_WORKERS_SETTING, None)) or NO_WORKERS_SECONDS


def _in_order(client: Any, submit: Callable[[Tile], Any], tiles: Iterable[Tile]) -> Generator[Any, None, None]:
    """Each tile's result in order. The number of tiles under way follows the cluster as it grows and shrinks."""
    waiting, pending, patience = iter(tiles), deque[Any](), _patience()
    threads, counted_at, last_worker_at = 0, -math.inf, time.monotonic()
    try:
        while True:
            if (now := time.monotonic()) - counted_at >= POLL_SECONDS:
                threads, counted_at = sum(client.nthreads().values()), now
                last_worker_at = now if threads else last_worker_at
                if now - last_worker_at > patience:
                    raise TimeoutError(f"it had no worker for {patience:g} s. To wait longer, set {NO_WORKERS_SETTING}")
            pending.extend(map(submit, islice(waiting, max(2 * threads + BACKLOG - len(pending), 0))))
            if not pending:
                return
            try:
                result = pending[0].result(timeout=POLL_SECONDS)
            except TimeoutError:
                if pending[0].status == "error":  # The task itself raised it.
                    raise
                continue
            pending.popleft()
            yield result
    finally:
        for future in pending:
            future.cancel()


def on_cluster(address: str, loader: Loader) -> Runner:
    """A runner that fuses tiles on the cluster whose scheduler is at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise BackendError.missing_extra("a scheduler", "dask") from None

    def run(job: TileJob, tiles: Iterable[Tile]) -> Generator[Array | None, None, None]:
        try:
            with Client(address, timeout=WAIT_SECONDS, set_as_default=False) as client:
                # Every task carries the job. Scattered data would be lost if the worker that held it died.
                pickled = pickle.dumps(_without_mosaics(job))

                def submit(tile: Tile) -> Any:
                    return client.submit(_fuse, pickled, client.id, tile, loader, pure=False)

                with closing(_in_order(client, submit, tiles)) as results:
                    yield from results
        except (UnipsError, MemoryError):
            raise
        except Exception as error:  # This is whatever a worker raised, or the connection did.
            raise ServerError(f"the Dask cluster at {address} failed: {str(error) or type(error).__name__}") from None

    return run
