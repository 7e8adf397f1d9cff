"""Sharpening xarray objects, a date at a time, and lazily if they are on Dask."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray

from unips.arrays import Array
from unips.errors import EmptyError, InputError
from unips.host.blas import one_blas_thread
from unips.imagery.arrays.from_xarray import (
    XarrayImage,
    as_data_array,
    as_dataset,
    result_as_xarray,
    scene_from_xarray,
    time_dim,
)
from unips.imagery.labels import bands_to_read, choose_bands
from unips.imagery.scene import Composite, Scene
from unips.imagery.sources import is_persisted
from unips.inference.sampler import Network
from unips.jobs.tiles.job import TileJob, prepare_job, threaded
from unips.jobs.tiles.tiling import Layout
from unips.options import Options
from unips.workers import Workers


@dataclass(frozen=True, eq=False)
class _Work:
    """One date's tasks. Dask does not look inside, so the inputs are read only a window at a time."""

    open_scene: Callable[[], Scene]
    options: Options
    network: Callable[[], Network]
    fill: float | None
    layout: Layout  # Chosen by the caller, since a worker with another back end might choose differently.
    order: list[int]  # It picks the result's bands from the scene's.
    may_be_empty: bool  # One date among several often has no valid pixel, which is then no error.

    def prepare(self, workers: Workers) -> TileJob:
        """Run the first pass."""
        try:
            composite = Composite.of(self.open_scene(), self.order)
            return replace(prepare_job(composite, self.options, self.network(), workers), layout=self.layout)
        except EmptyError:
            if not self.may_be_empty:
                raise
            return TileJob([], self.order, self.layout)

    def prepare_as_task(self, threads: int) -> TileJob:
        """A task may run in another process, or after its `Sharpener` has closed, so it starts its own threads."""
        with Workers(threads) as workers:
            return self.prepare(workers)

    def shares(self, job: TileJob, index: int) -> dict[int, Array]:
        """Fuse one tile, and split it by the cores that it overlaps."""
        with one_blas_thread():
            return job.layout.shares(index, job.fuse(job.layout[index], self.network()))

    def core(self, job: TileJob, index: int, *shares: dict[int, Array]) -> Array:
        """Blend one tile's core from its own share and its neighbours'."""
        return job.filled(job.core(index, [share[index] for share in shares if index in share]), self.fill)


def _lazily(work: _Work, threads: int) -> Any:
    """A Dask array with a chunk for each tile. All the tiles depend on one task, which runs the first pass."""
    import dask.array
    from dask import delayed

    job, layout = delayed(work.prepare_as_task, pure=False)(threads), work.layout
    shares = [delayed(work.shares, pure=False)(job, index) for index in range(len(layout))]
    rows = defaultdict(list)
    for index in range(len(layout)):
        core = delayed(work.core, pure=False)(job, index, *(shares[source] for source in layout.sources(index)))
        shape = (len(work.order), *(span.stop - span.start for span in layout[index].core))
        rows[index // layout.across].append(dask.array.from_delayed(core, shape, np.float32))
    return dask.array.block(list(rows.values()))


def _dates(pan: xarray.DataArray, ms: xarray.DataArray) -> list[tuple[xarray.DataArray, xarray.DataArray]]:
    """Each date of the MS, with the PAN of the same date, or else with the only one."""
    pans, mss = ([each] if time_dim(each) is None else list(each.transpose(time_dim(each), ...)) for each in (pan, ms))
    if not pans or not mss:
        raise InputError(f"{Scene.names[0] if mss else Scene.names[1]} has no date at all")
    if len(pans) == 1:
        return [(pans[0], each) for each in mss]
    pan_dates, ms_dates = (list(each[dim].values) if (dim := time_dim(each)) else [] for each in (pan, ms))
    if pan_dates == ms_dates:  # so two scenes of one date each keep their own PAN
        return list(zip(pans, mss, strict=True))
    if not ms_dates or any(pan_dates.count(date) != 1 for date in ms_dates):
        raise InputError("the PAN does not have one image for each date of the MS: match them with sel or isel")
    return [(pans[pan_dates.index(date)], each) for date, each in zip(ms_dates, mss, strict=True)]


def sharpen_xarray(pan: Any, ms: Any, options: Options, network: Callable[[], Network], workers: Workers) -> Any:
    """Sharpen DataArrays or Datasets. The result is of the MS's kind, on the PAN's grid."""
    pan_array, ms_array = map(as_data_array, Scene.names, (pan, ms))
    dates, results = _dates(pan_array, ms_array), []
    for date in dates:
        sharp, coarse = (XarrayImage.of(*each, options.fill_value()) for each in zip(Scene.names, date, strict=True))
        count, chosen = len(coarse.array), choose_bands(options, coarse.labels())
        read = bands_to_read(chosen, count, options.reads_all_bands(network().info.takes_any_bands))
        open_scene = partial(scene_from_xarray, sharp, coarse.pick(read), options.gains(count, chosen, read))
        order, coarse = [read.index(band) for band in chosen], coarse.pick(chosen)
        layout = Layout.choose(Composite.of(open_scene(read=False), order), network(), options)
        work = _Work(partial(open_scene, read=True), options, network, coarse.nodata, layout, order, len(dates) > 1)
        if sharp.array.chunks or coarse.array.chunks:
            # Only a task's own thread can wait for chunks that are on the cluster, and not starve it of threads.
            persisted = is_persisted(sharp.array.data) or is_persisted(coarse.array.data)
            data = _lazily(work, 1 if persisted else workers.count)
        else:
            job = work.prepare(workers)
            data = job.filled(job.assemble(threaded(network(), workers)), work.fill)
        results.append(result_as_xarray(data, sharp, coarse))

    result = results[0]
    if dim := time_dim(ms_array):
        along = {name: coordinate.variable for name, coordinate in ms_array.coords.items() if coordinate.dims == (dim,)}
        results = [each.drop_vars(list(along)) for each in results]
        result = xarray.concat(results, dim, coords="minimal", compat="override", join="override").assign_coords(along)
        result.encoding.update(results[0].encoding)
    return as_dataset(result, ms) if isinstance(ms, xarray.Dataset) else result
