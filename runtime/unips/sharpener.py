"""The public API: `Sharpener`, and the functions that make one for a single call."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack, cast, overload

from numpy.typing import ArrayLike

from unips.arrays import Array
from unips.errors import InputError, UnipsError
from unips.host.blas import one_blas_thread
from unips.imagery.arrays.from_numpy import composite_from_arrays
from unips.imagery.files.reader import PathLike
from unips.inference.loader import Loader, PortableNetwork
from unips.inference.sampler import Network
from unips.jobs.batch import Outcome, run_batch
from unips.jobs.request import FileRequest
from unips.jobs.tiles.job import prepare_job, threaded
from unips.jobs.to_file import FileSharpener
from unips.keywords import (
    BatchKeywords,
    FileKeywords,
    FusionKeywords,
    ModelKeywords,
    SharpenFileKeywords,
    SharpenKeywords,
)
from unips.limits import check_number, check_switch
from unips.options import SERVER_TIMEOUT, FileOptions, Options, refuse_with_fast
from unips.options.declaring import check_keywords, declarations, described
from unips.workers import Workers

if TYPE_CHECKING:
    import xarray

Xarray = TypeVar("Xarray", "xarray.DataArray", "xarray.Dataset")
Function = TypeVar("Function", bound=Callable[..., Any])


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

    def file_sharpener(self, request: FileRequest) -> FileSharpener:
        """What writes this request's results, on this process's threads or on a Dask cluster."""
        runner = threaded(self.network, self.workers)
        if request.file.scheduler is not None:
            from unips.jobs.tiles.cluster import on_cluster

            if self.portable is None:
                raise InputError("server and scheduler both say where tiles run: give only one")
            runner = on_cluster(request.file.scheduler, self.portable.loader)
        return FileSharpener(request, self.network, f"{self.backend} {self.precision}", self.workers, runner)


def _lists_options(*kinds: type) -> Callable[[Function], Function]:
    """Append these dataclasses' options to a function's docstring."""

    def decorate(function: Function) -> Function:
        function.__doc__ = f"{inspect.cleandoc(function.__doc__ or '')}\n\n{described(*kinds)}"
        return function

    return decorate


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
            from unips.serving.client.network import TILES_IN_FLIGHT, RemoteNetwork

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
        check_keywords(keywords, declarations(Options))
        options = Options(steps, guidance, **(FusionKeywords(fast=self._fast) | keywords))
        if (resources := self._resources) is None:
            raise UnipsError("this Sharpener has been closed: make a new one")
        if self._fast and not options.fast:
            raise InputError("this Sharpener was made with fast=True, and has no model: make one without it")
        if options.fast:
            resources = _Resources.local(Loader.without_network(resources.workers.count), resources.workers)
        return options, resources

    def _begin_files(
        self, steps: int | None, guidance: float, keywords: BatchKeywords
    ) -> tuple[FileSharpener, Path | None]:
        """The same for results in files. It also returns the path of the report."""
        check_keywords(keywords, declarations(Options, FileOptions))
        for_file, for_fusion = _split_keywords(keywords, FileKeywords)
        options, resources = self._begin(steps, guidance, cast(FusionKeywords, for_fusion))
        file = FileOptions(**for_file)
        report = None if file.report is None else Path(file.report)
        return resources.file_sharpener(FileRequest.of(options, file)), report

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

    @_lists_options(Options)
    def sharpen(
        self,
        pan: ArrayLike,
        ms: ArrayLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[FusionKeywords],
    ) -> Any:
        """Fuse `pan` [H,W] or [P,H,W] with `ms` [B,h,w], which cover the same ground, into float32 [B,H,W].

        The result is in the MS's units.
        xarray objects are placed by their coordinates, and give one of the MS's kind, lazy if either is on Dask.
        """
        checked, resources = self._begin(steps, guidance, options)
        network, workers = resources.network, resources.workers
        if _is_xarray(pan) or _is_xarray(ms):
            from unips.jobs.to_xarray import sharpen_xarray

            return sharpen_xarray(pan, ms, checked, resources.portable or (lambda: network), workers)
        composite = composite_from_arrays(pan, ms, checked, checked.reads_all_bands(network.info.takes_any_bands))
        with one_blas_thread():  # Both steps ask for this, and setting it twice is slow for a small image.
            job = prepare_job(composite, checked, network, workers)
            return job.filled(job.assemble(threaded(network, workers)), checked.fill_value())

    __call__ = sharpen

    @_lists_options(Options, FileOptions)
    def sharpen_file(
        self,
        pan: PathLike,
        ms: PathLike | Sequence[PathLike] | None,
        out: PathLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[BatchKeywords],
    ) -> Path:
        """Fuse files into a file on the PAN's grid, a tile at a time, and return its path.

        `ms` is one file or one for each band. If it is None, `pan` is a vendor's product.
        """
        sharpener, report = self._begin_files(steps, guidance, options)
        sharpener.run(pan, ms, Path(out), report)
        return Path(out)

    @_lists_options(Options, FileOptions)
    def sharpen_batch(
        self,
        products: Sequence[PathLike],
        out_dir: PathLike,
        steps: int | None = None,
        guidance: float = 0.0,
        **options: Unpack[BatchKeywords],
    ) -> list[Outcome]:
        """Fuse each product into a file of its name in `out_dir`.

        A finished result is skipped, and a product that fails does not stop the others. Each gives an outcome, with
        `product`, `out`, `status` ("done", "skipped" or "failed"), `error` and `report`.
        """
        sharpener, report = self._begin_files(steps, guidance, options)
        return run_batch(products, Path(out_dir), sharpener, report)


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


@_lists_options(Options)
def sharpen(
    pan: ArrayLike, ms: ArrayLike, steps: int | None = None, guidance: float = 0.0, **options: Unpack[SharpenKeywords]
) -> Any:
    """`Sharpener.sharpen` in one call, which loads the model anew. `options` also takes `Sharpener`'s arguments."""
    check_keywords(options, declarations(Options) | ModelKeywords.__annotations__)
    for_model, for_call = _split_keywords(options)
    with Sharpener(**for_model) as sharpener:
        return sharpener.sharpen(pan, ms, steps, guidance, **for_call)


@_lists_options(Options, FileOptions)
def sharpen_file(
    pan: PathLike,
    ms: PathLike | Sequence[PathLike] | None,
    out: PathLike,
    steps: int | None = None,
    guidance: float = 0.0,
    **options: Unpack[SharpenFileKeywords],
) -> Path:
    """`Sharpener.sharpen_file` in one call. `options` also takes `Sharpener`'s arguments."""
    check_keywords(options, declarations(Options, FileOptions) | ModelKeywords.__annotations__)
    for_model, for_call = _split_keywords(options)
    with Sharpener(**for_model) as sharpener:
        return sharpener.sharpen_file(pan, ms, out, steps, guidance, **for_call)
