"""The public API."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from unips.errors import InputError
from unips.fusion.parallel import using_lanes
from unips.imagery.area import Area
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.files.pair import open_pair
from unips.imagery.files.reader import PathLike
from unips.inference.bundle import load_bundle
from unips.inference.choosing import choose
from unips.inference.loader import Loader
from unips.inference.sampler import Network
from unips.jobs.formats import FileOptions
from unips.jobs.job import prepare_job, threaded
from unips.jobs.to_file import write_scene
from unips.limits import check_number
from unips.options import SERVER_TIMEOUT, Options

_MODEL_OPTIONS = "model", "backend", "precision", "threads", "server", "timeout"


class Sharpener:
    """Loads a model once, then sharpens many scenes. Threads may share one.

    `model` is "nano", one of the paper's variants, or the folder of a bundle or a checkpoint.
    A `backend` or `precision` that this machine cannot run is an error. With `server`, the URL of a
    `unips serve`, its model runs the tiles instead, and has `timeout` seconds for each.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] = "nano",
        backend: str = "auto",
        precision: str = "auto",
        *,
        threads: int | None = None,
        server: str | None = None,
        timeout: float = SERVER_TIMEOUT,
    ) -> None:
        self._loader: Loader | None = None
        self._network: Network
        if server is None:
            bundle = load_bundle(model)
            choice = choose(bundle, backend, precision, threads)
            self._loader = Loader.of(bundle, choice, backend)
            self._network, self._description = self._loader.network(), (choice.backend, choice.precision)
            streams = self._loader.streams
        else:
            from unips.serving.client import TILES_IN_FLIGHT, RemoteNetwork

            if (model, backend, precision) != ("nano", "auto", "auto"):
                raise InputError("a server has its own model, backend and precision: give them to unips serve")
            check_number("timeout", timeout, 0.01, 1e6)
            self._network, self._description = RemoteNetwork(server, timeout), ("server", "auto")
            streams = TILES_IN_FLIGHT
            self._network.info.warn_if_untrained()
        self._runner, self._lanes = threaded(self._network, streams), streams

    @property
    def backend(self) -> str:
        return self._description[0]

    @property
    def precision(self) -> str:
        return self._description[1]

    def sharpen(self, pan: Any, ms: Any, steps: int | None = None, guidance: float = 0.0, **options: Any) -> Any:
        """Fuse `pan` [H,W] or [P,H,W] with `ms` [B,h,w], which cover the same ground, into float32 [B,H,W].

        The result is in the MS's units. `options` are align, sensor, mtf, consistent, nodata, bands, tile and reuse.
        xarray objects are placed by their coordinates, and give one of the MS's kind, lazy if either is on Dask.
        """
        checked = Options(steps, guidance, **options)
        xarray = sys.modules.get("xarray")
        if xarray and any(isinstance(image, xarray.DataArray | xarray.Dataset) for image in (pan, ms)):
            from unips.jobs.to_xarray import sharpen_xarray

            # A loader can go to Dask's workers, and a loaded network cannot.
            network: Callable[[], Network] = self._loader.network if self._loader else lambda: self._network
            return sharpen_xarray(pan, ms, checked, network, self._runner)
        with using_lanes(self._lanes):
            job = prepare_job(scene_from_arrays(pan, ms, checked), checked, self._network)
        return job.filled(job.assemble(self._runner), checked.fill_value())

    __call__ = sharpen

    def sharpen_file(
        self,
        pan: PathLike,
        ms: PathLike | Sequence[PathLike] | None,
        out: PathLike,
        steps: int | None = None,
        guidance: float = 0.0,
        *,
        format: str = "GTiff",
        dtype: Any = None,
        creation_options: Mapping[str, Any] | None = None,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = False,
        scheduler: str | None = None,
        window: Sequence[int] | None = None,
        bounds: Sequence[float] | None = None,
        **options: Any,
    ) -> Path:
        """Fuse files into a file on the PAN's grid, a tile at a time, and return its path.

        `ms` is one file or one for each band. If it is None, `pan` is a vendor's product.
        `window` (column, row, width, height) or `bounds` (left, bottom, right, top) chooses a part of the PAN.
        `scheduler` is the address of a Dask cluster to spread the tiles over.
        """
        checked = Options(steps, guidance, **options)
        file = FileOptions(format, dtype, creation_options or {}, overwrite, resume)
        runner = self._runner
        if scheduler is not None:
            from unips.jobs.cluster import on_cluster

            if self._loader is None:
                raise InputError("server and scheduler both say where tiles run: give only one")
            runner = on_cluster(scheduler, self._loader)
        with open_pair(pan, ms, checked, Area(window, bounds)) as pair, using_lanes(self._lanes):
            write_scene(pair, Path(out), checked, file, self._network, " ".join(self._description), runner, progress)
        return Path(out)


def _sharpener(options: dict[str, Any]) -> Sharpener:
    return Sharpener(**{name: options.pop(name) for name in _MODEL_OPTIONS if name in options})


def sharpen(pan: Any, ms: Any, steps: int | None = None, guidance: float = 0.0, **options: Any) -> Any:
    """`Sharpener.sharpen` in one call. `options` also takes `Sharpener`'s arguments."""
    return _sharpener(options).sharpen(pan, ms, steps, guidance, **options)


def sharpen_file(
    pan: PathLike,
    ms: PathLike | Sequence[PathLike] | None,
    out: PathLike,
    steps: int | None = None,
    guidance: float = 0.0,
    **options: Any,
) -> Path:
    """`Sharpener.sharpen_file` in one call. `options` also takes `Sharpener`'s arguments."""
    return _sharpener(options).sharpen_file(pan, ms, out, steps, guidance, **options)
