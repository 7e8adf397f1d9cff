"""The public API."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from unips.backends import Choice, choose
from unips.bundle import Bundle, load_bundle
from unips.files import write_scene
from unips.job import prepare_job, threaded
from unips.options import Options
from unips.rasters.pair import open_pair
from unips.rasters.profile import FileOptions
from unips.rasters.reader import PathLike
from unips.sampler import Network, Sampler
from unips.scene import fill_gaps, scene_from_arrays

_ENGINE_OPTIONS = "model", "backend", "precision", "threads", "server"


@lru_cache(maxsize=2)
def local_network(bundle: Bundle, choice: Choice) -> Sampler:
    """Cached, so that the plain functions compile their graphs only once too."""
    return Sampler(bundle.info, choice.open(bundle))


class Sharpener:
    """Loads a model once, then sharpens many scenes. Threads may share one.

    `model` is "nano", one of the paper's variants, or the folder of a bundle or a checkpoint.
    A `backend` or `precision` that this machine cannot run is an error.
    """

    def __init__(
        self,
        model: str | os.PathLike[str] = "nano",
        backend: str = "auto",
        precision: str = "auto",
        *,
        threads: int | None = None,
    ) -> None:
        self._bundle = load_bundle(model)
        self._choice = choose(self._bundle, backend, precision, threads)
        self._network: Network = local_network(self._bundle, self._choice)
        self._runner = threaded(self._network, self._choice.threads)

    @property
    def backend(self) -> str:
        return self._choice.backend

    @property
    def precision(self) -> str:
        return self._choice.precision

    def sharpen(self, pan: Any, ms: Any, steps: int | None = None, guidance: float = 0.0, **options: Any) -> Any:
        """Fuse `pan` [H,W] or [1,H,W] with `ms` [B,h,w], which cover the same ground, into float32 [B,H,W].

        The result is in the MS's units. `options` are align, sensor, mtf, nodata, bands and tile.
        """
        checked = Options(steps, guidance, **options)
        scene = scene_from_arrays(pan, ms, checked)
        return fill_gaps(prepare_job(scene, checked, self._network)[0].assemble(self._runner), scene, checked)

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
        **options: Any,
    ) -> Path:
        """Fuse files into a GeoTIFF on the PAN's grid, a tile at a time, and return its path.

        `ms` is one file or one for each band. If it is None, `pan` is a Landsat folder, MTL file or tar.
        """
        checked = Options(steps, guidance, **options)
        file = FileOptions(format, dtype, creation_options or {}, overwrite, resume)
        with open_pair(pan, ms, checked) as pair:
            write_scene(pair, Path(out), checked, file, self._network, f"{self.backend} {self.precision}", self._runner, progress)
        return Path(out)


def _sharpener(options: dict[str, Any]) -> Sharpener:
    return Sharpener(**{name: options.pop(name) for name in _ENGINE_OPTIONS if name in options})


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
