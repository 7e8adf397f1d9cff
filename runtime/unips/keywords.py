"""The public API's keyword arguments, with their types. `unips.options` says what each one means."""

import os
from collections.abc import Mapping, Sequence
from typing import TypedDict

from numpy.typing import DTypeLike

from unips.options.file import Cutline


class ModelKeywords(TypedDict, total=False):
    """`Sharpener`'s own arguments."""

    model: str | os.PathLike[str]
    backend: str
    precision: str
    threads: int | None
    server: str | None
    timeout: float
    fast: bool
    mapping: str | None


class FusionKeywords(TypedDict, total=False):
    """The fields of `Options` that follow `steps` and `guidance`."""

    align: str
    sensor: str | None
    mtf: float | Sequence[float] | str | None
    nodata: float | str | None
    bands: Sequence[int | str] | str | None
    tile: int | None
    reuse: bool
    consistent: bool
    fast: bool
    peak: float | None
    statistics: str


class FileKeywords(TypedDict, total=False):
    """The fields of `FileOptions`."""

    format: str
    dtype: DTypeLike | None
    creation_options: Mapping[str, object] | None
    overwrite: bool
    resume: bool
    progress: bool
    scheduler: str | None
    window: Sequence[int] | None
    bounds: Sequence[float] | None
    cutline: Cutline | None
    rgb: bool
    stretch: Sequence[float] | str | None
    reflectance: bool
    report: str | os.PathLike[str] | None
    show: Sequence[str] | str | None
    strict: bool


class BatchKeywords(FusionKeywords, FileKeywords, total=False):
    """Every keyword of `Sharpener.sharpen_file` and `Sharpener.sharpen_batch`."""


class SharpenKeywords(ModelKeywords, FusionKeywords, total=False):
    """Every keyword of `unips.sharpen`."""


class SharpenFileKeywords(SharpenKeywords, FileKeywords, total=False):
    """Every keyword of `unips.sharpen_file`."""
