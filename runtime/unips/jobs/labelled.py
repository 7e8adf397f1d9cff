"""xarray objects, as rioxarray makes them: placed by their coordinates, and lazy if they are on Dask."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray
from rasterio import Affine

from unips.arrays import Array
from unips.errors import BackendError, InputError
from unips.imagery.placement import place
from unips.imagery.scene import Scene, array_source, as_image, check_sizes, choose_bands, fill_gaps
from unips.imagery.sources import ArraySource
from unips.inference.sampler import Network
from unips.jobs.job import Job, Runner, prepare_job
from unips.jobs.tiling import Layout
from unips.options import Options

_SPATIAL = ("y", "x"), ("lat", "lon"), ("latitude", "longitude")


@dataclass(frozen=True)
class _Image:
    """A DataArray as [bands, rows, columns], with the attributes of a dataset that placing it reads."""

    array: xarray.DataArray
    transform: Affine
    crs: Any
    nodata: float | None
    rpcs = None
    gcps = ((), None)

    @classmethod
    def of(cls, name: str, array: Any, nodata: float | None) -> "_Image":
        if not isinstance(array, xarray.DataArray):
            raise InputError(f"{name} must be a DataArray, as the other image is, not a {type(array).__name__}")
        try:
            import rioxarray  # noqa: F401
        except ImportError:
            raise BackendError.missing_extra("sharpening xarray objects", "dask") from None
        if array.ndim not in (2, 3):
            raise InputError(f"{name} must have dims (band, y, x) or (y, x), not {array.dims}")
        y, x = next((pair for pair in _SPATIAL if set(pair) <= set(array.dims)), array.dims[-2:])
        if array.ndim == 2:
            array = array.expand_dims("band")
        array = array.transpose(..., y, x)
        transform = Affine.identity()
        if y in array.coords and x in array.coords and min(array.shape[1:]) > 1:
            (top, down), (left, across) = (_spacing(name, array[dim]) for dim in (y, x))
            transform = Affine(across, 0, left - across / 2, 0, down, top - down / 2)
        elif "xc" in array.coords:  # rioxarray's mark of a rotated grid
            transform = array.rio.transform()
        return cls(array, transform, array.rio.crs, array.rio.nodata if nodata is None else nodata)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]

    @property
    def height(self) -> int:
        return self.shape[0]

    @property
    def width(self) -> int:
        return self.shape[1]


def _spacing(name: str, coordinate: xarray.DataArray) -> tuple[float, float]:
    values = coordinate.to_numpy().astype(np.float64)
    step = (values[-1] - values[0]) / (len(values) - 1)
    if not step or np.abs(values - values[0] - step * np.arange(len(values))).max() > 0.1 * abs(step):
        raise InputError(f"the {coordinate.name} coordinates of {name} are not evenly spaced")
    return float(values[0]), float(step)


def _scene(pan: _Image, ms: _Image, mtf: tuple[float, ...], read: bool) -> Scene:
    """Unless `read`, no pixel is looked at, and the scene is good only for its geometry."""
    wrap = array_source if read else ArraySource
    sources = [
        wrap(as_image(name, image.array.data), image.nodata) for name, image in zip(Scene.names, (pan, ms), strict=True)
    ]
    check_sizes(sources[0].shape, sources[1].shape, Scene.names)
    placed, grids = place(pan, ms, sources[1], Scene.names)
    return Scene(sources[0], placed, replace(grids, mtf=mtf))


@dataclass(frozen=True, eq=False)
class _Work:
    """The tasks of a lazy result. Dask does not look inside, so the inputs are read only a window at a time."""

    open_scene: Callable[[], Scene]
    options: Options
    network: Callable[[], Network]
    fill: float | None
    layout: Layout  # the caller's, since a worker with another back end might choose another

    def prepare(self) -> Job:
        return replace(prepare_job(self.open_scene(), self.options, self.network()), layout=self.layout)

    def shares(self, job: Job, index: int) -> dict[int, Array]:
        return job.layout.shares(index, job.fuse(job.layout[index], self.network()))

    def core(self, job: Job, index: int, *shares: dict[int, Array]) -> Array:
        return fill_gaps(job.core(index, [s[index] for s in shares if index in s]), job.scene, self.fill)


def _lazily(work: _Work, bands: int) -> Any:
    import dask.array
    from dask import delayed

    job, layout = delayed(work.prepare, pure=False)(), work.layout
    shares = [delayed(work.shares, pure=False)(job, index) for index in range(len(layout))]
    rows = defaultdict(list)
    for index in range(len(layout)):
        core = delayed(work.core, pure=False)(job, index, *(shares[source] for source in layout.sources(index)))
        shape = (bands, *(span.stop - span.start for span in layout[index].core))
        rows[index // layout.across].append(dask.array.from_delayed(core, shape, np.float32))
    return dask.array.block(list(rows.values()))


def sharpen_labelled(
    pan: Any, ms: Any, options: Options, network: Callable[[], Network], runner: Runner
) -> xarray.DataArray:
    """The result has the PAN's coordinates and CRS, and the MS's bands and attributes."""
    pan, ms = (_Image.of(name, image, options.fill_value()) for name, image in zip(Scene.names, (pan, ms), strict=True))
    band, count = ms.array.dims[0], len(ms.array)
    labels, attrs = ms.array[band].to_numpy(), dict(ms.array.attrs)
    names = list(labels) if labels.dtype.kind in "UO" else list(np.atleast_1d(attrs.get("long_name", [])))
    chosen = choose_bands(options, [str(name) for name in names] if len(names) == count else [None] * count)
    ms = replace(ms, array=ms.array.isel({band: chosen}))
    if isinstance(attrs.get("long_name"), tuple) and len(attrs["long_name"]) == count:
        attrs["long_name"] = tuple(attrs["long_name"][index] for index in chosen)
    open_scene = partial(_scene, pan, ms, options.gains(count, chosen))

    if pan.array.chunks or ms.array.chunks:
        layout = Layout.choose(open_scene(read=False), network(), options)
        data = _lazily(_Work(partial(open_scene, read=True), options, network, ms.nodata, layout), len(chosen))
    else:
        scene = open_scene(read=True)
        data = fill_gaps(prepare_job(scene, options, network()).assemble(runner), scene, ms.nodata)

    flat = pan.array.isel({pan.array.dims[0]: 0}, drop=True)
    coords = {name: c.variable for name, c in ms.array.coords.items() if c.dims == (band,)}
    attrs = {key: value for key, value in attrs.items() if not key.startswith("STATISTICS_") and key != "_FillValue"}
    result = xarray.DataArray(data, {**coords, **flat.coords}, (band, *flat.dims), ms.array.name, attrs)
    result.encoding.update({key: value for key, value in flat.encoding.items() if key == "grid_mapping"})
    return result if ms.nodata is None else result.rio.write_nodata(ms.nodata, inplace=True)
