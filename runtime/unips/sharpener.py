"""The public API: `Sharpener`, and the functions that make one for a single call."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack, cast, overload

from numpy.typing import ArrayLike, DTypeLike

from unips.arrays import Array
from unips.errors import InputError, UnipsError
from unips.imagery.area import Area
from unips.imagery.arrays.from_numpy import composite_from_arrays
from unips.imagery.files.reader import PathLike
from unips.imagery.geometry.geojson import read_polygons
from unips.inference.loader import Loader, PortableNetwork
from unips.inference.sampler import Network
from unips.jobs.batch import Outcome, run_batch
from unips.jobs.formats import FileOptions
from unips.jobs.job import prepare_job, threaded
from unips.jobs.request import Request
from unips.jobs.task import FileTask
from unips.keywords import (
    BatchKeywords,
    Cutline,
    FileKeywords,
    FusionKeywords,
    ModelKeywords,
    SharpenFileKeywords,
    SharpenKeywords,
)
from unips.limits import check_number, check_switch
from unips.options import SERVER_TIMEOUT, Options, refuse_with_fast
from unips.workers import Workers

if TYPE_CHECKING:
    import xarray

Xarray = TypeVar("Xarray", "xarray.DataArray", "xarray.Dataset")
_TASK_KEYWORDS = "window", "bounds", "cutline", "scheduler", "progress"  # Those that are not in `FileOptions`.


@dataclass(frozen=True)
class _Resources:
    """The network and the threads that a `Sharpener` holds until it is closed."""

    network: Network
    workers: Workers
    backend: str
    precision: str
    portable: PortableNetwork | None = None  # What Dask sends to its workers. A server's network has none.

    @classmethod
    def local(cls, loader: Loader, workers: Workers) -> Self:
        """Load the network into this process."""
        network, choice = loader.network(), loader.choice
        return cls(network, workers, choice.backend, choice.precision, PortableNetwork(loader, network))

    def file_task(
        self,
        options: Options,
        file: FileOptions,
        window: Sequence[int] | None,
        bounds: Sequence[float] | None,
        cutline: Cutline | None,
        scheduler: str | None,
        progress: bool,
    ) -> FileTask:
        """The task of writing results with these options, on this process's threads or on a Dask cluster."""
        runner = threaded(self.network, self.workers)
        if scheduler is not None:
            from unips.jobs.cluster import on_cluster

            if self.portable is None:
                raise InputError("server and scheduler both say where tiles run: give only one")
            runner = on_cluster(scheduler, self.portable.loader)
        area = Area(window, bounds, None if cutline is None else read_polygons(cutline))
        backend = f"{self.backend} {self.precision}"
        return FileTask(Request(options, area, file), self.network, backend, self.workers, runner, progress)


def _is_xarray(image: object) -> bool:
    module = sys.modules.get("xarray")  # It is optional, and a caller who has such an object has imported it.
    return module is not None and isinstance(image, module.DataArray | module.Dataset)


class Sharpener:
    """Loads a model once, then sharpens many scenes. Threads may share one.

    `model` is "nano", one of the paper's variants, the folder of a bundle or a checkpoint, or a file that the
    paper's authors' code wrote. `mapping` is "cayley" or "softmax", for a variant or such a file.
    A `backend` or `precision` that this machine cannot run is an error. With `server`, the URL of a
    `unips serve`, that server's model runs the tiles instead, within `timeout` seconds each. With `fast`, no model
    is loaded, and every call uses classical detail injection.

    It holds the model and a few threads until `close`, or until the end of its `with` block.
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
        fast: bool = False,
        mapping: str | None = None,
    ) -> None:
        check_switch("fast", fast)
        if fast:
            refuse_with_fast(server=server is not None)
        if server is None:
            loader = Loader.choose(model, backend, precision, threads, fast, mapping)
            resources = _Resources.local(loader, Workers(loader.tiles_in_flight))
        else:
            from unips.serving.client import TILES_IN_FLIGHT, RemoteNetwork

            if (model, backend, precision, mapping) != ("nano", "auto", "auto", None):
                raise InputError("a server has its own model, backend and precision: give them to unips serve")
            check_number("timeout", timeout, 0.01, 1e6)
            remote = RemoteNetwork(server, timeout)
            remote.info.warn_if_untrained()
            resources = _Resources(remote, Workers(TILES_IN_FLIGHT), "server", "auto")
        self._resources: _Resources | None = resources
        self._fast, self._description = fast, (resources.backend, resources.precision)

    def close(self) -> None:
        """Stop the threads and release the model. Running calls finish, and lazy results can still be computed."""
        resources, self._resources = self._resources, None
        if resources is not None:
            resources.workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, steps: int | None, guidance: float, keywords: FusionKeywords) -> tuple[Options, _Resources]:
        """Check one call's options, and return them with the network and threads that it will use."""
        options = Options(steps, guidance, **(FusionKeywords(fast=self._fast) | keywords))
        if (resources := self._resources) is None:
            raise UnipsError("this Sharpener has been closed: make a new one")
        if self._fast and not options.fast:
            raise InputError("this Sharpener was made with fast=True, and has no network: make one without it")
        if options.fast:
            resources = _Resources.local(Loader.without_network(resources.workers.count), resources.workers)
        return options, resources

    @property
    def backend(self) -> str:
        return self._description[0]

    @property
    def precision(self) -> str:
        return self._description[1]

    @overload
    def sharpen(
        self,
        pan: "xarray.DataArray | xarray.Dataset",
        ms: Xarray,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[FusionKeywords],
    ) -> Xarray: ...

    @overload
    def sharpen(
        self,
        pan: ArrayLike,
        ms: ArrayLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[FusionKeywords],
    ) -> Array: ...

    def sharpen(
        self,
        pan: ArrayLike,
        ms: ArrayLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[FusionKeywords],
    ) -> Any:
        """Fuse `pan` [H,W] or [P,H,W] with `ms` [B,h,w], which cover the same ground, into float32 [B,H,W].

        The result is in the MS's units. docs/python.md describes the `options`.
        xarray objects are placed by their coordinates, and give one of the MS's kind, lazy if either is on Dask.
        """
        checked, resources = self._begin(steps, guidance, options)
        network, workers = resources.network, resources.workers
        if _is_xarray(pan) or _is_xarray(ms):
            from unips.jobs.to_xarray import sharpen_xarray

            return sharpen_xarray(pan, ms, checked, resources.portable or (lambda: network), workers)
        composite = composite_from_arrays(pan, ms, checked, checked.reads_all_bands(network.info.takes_any_bands))
        job = prepare_job(composite, checked, network, workers)
        return job.filled(job.assemble(threaded(network, workers)), checked.fill_value())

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
        dtype: DTypeLike | None = None,
        creation_options: Mapping[str, object] | None = None,
        overwrite: bool = False,
        resume: bool = False,
        progress: bool = False,
        scheduler: str | None = None,
        window: Sequence[int] | None = None,
        bounds: Sequence[float] | None = None,
        cutline: Cutline | None = None,
        rgb: bool = False,
        reflectance: bool = False,
        report: PathLike | None = None,
        strict: bool = False,
        stretch: Sequence[float] | str | None = None,
        **options: Unpack[FusionKeywords],
    ) -> Path:
        """Fuse files into a file on the PAN's grid, a tile at a time, and return its path.

        `ms` is one file or one for each band. If it is None, `pan` is a vendor's product.
        `window` (column, row, width, height) or `bounds` (left, bottom, right, top) chooses a part of the PAN,
        and `cutline`, which is GeoJSON, crops and masks to an outline.
        `rgb` writes an 8-bit picture, and `reflectance` converts counts to top-of-atmosphere reflectance.
        `stretch` gives a picture's black and white, once or for each band, and then its gamma if that is not 1.
        `report` names a JSON file for what was measured and chosen. `strict` makes any warning an error.
        `scheduler` is the address of a Dask cluster to spread the tiles over.
        """
        checked, resources = self._begin(steps, guidance, options)
        file = FileOptions(format, dtype, creation_options, overwrite, resume, rgb, reflectance, strict, stretch)
        task = resources.file_task(checked, file, window, bounds, cutline, scheduler, progress)
        task.run(pan, ms, Path(out), None if report is None else Path(report))
        return Path(out)

    def sharpen_batch(
        self,
        products: Sequence[PathLike],
        out_dir: PathLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[BatchKeywords],
    ) -> list[Outcome]:
        """Fuse each product into a file of its name in `out_dir`. `options` are those of `sharpen_file`.

        A finished result is skipped, and a product that fails does not stop the others. Each gives an outcome, with
        `product`, `out`, `status` ("done", "skipped" or "failed"), `error` and `report`.
        """
        for_file, for_fusion = _split_keywords(options, FileKeywords)
        checked, resources = self._begin(steps, guidance, cast(FusionKeywords, for_fusion))
        report, for_task = for_file.pop("report", None), {name: for_file.pop(name, None) for name in _TASK_KEYWORDS}
        task = resources.file_task(checked, FileOptions(**for_file), **for_task)
        return run_batch(products, Path(out_dir), task, None if report is None else Path(report))


def _split_keywords(options: Mapping[str, Any], kind: type = ModelKeywords) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate the keywords of this kind from the rest. By default, they are those of `Sharpener` itself."""
    chosen = {name: value for name, value in options.items() if name in kind.__annotations__}
    return chosen, {name: value for name, value in options.items() if name not in chosen}


@overload
def sharpen(
    pan: "xarray.DataArray | xarray.Dataset",
    ms: Xarray,
    steps: int | None = None,
    guidance: float = 0.0,
    **options: Unpack[SharpenKeywords],
) -> Xarray: ...


@overload
def sharpen(
    pan: ArrayLike, ms: ArrayLike, steps: int | None = None, guidance: float = 0.0, **options: Unpack[SharpenKeywords]
) -> Array: ...


def sharpen(
    pan: ArrayLike, ms: ArrayLike, steps: int | None = None, guidance: float = 0.0, **options: Unpack[SharpenKeywords]
) -> Any:
    """`Sharpener.sharpen` in one call, which loads the model anew. `options` also takes `Sharpener`'s arguments."""
    for_model, for_call = _split_keywords(options)
    with Sharpener(**for_model) as sharpener:
        return sharpener.sharpen(pan, ms, steps, guidance, **for_call)


def sharpen_file(
    pan: PathLike,
    ms: PathLike | Sequence[PathLike] | None,
    out: PathLike,
    steps: int | None = None,
    guidance: float = 0.0,
    **options: Unpack[SharpenFileKeywords],
) -> Path:
    """`Sharpener.sharpen_file` in one call. `options` also takes `Sharpener`'s arguments."""
    for_model, for_call = _split_keywords(options)
    with Sharpener(**for_model) as sharpener:
        return sharpener.sharpen_file(pan, ms, out, steps, guidance, **for_call)
