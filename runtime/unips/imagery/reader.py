"""One image file, or several that stack as bands, as a source."""

import os
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from unips.arrays import Array
from unips.errors import InputError
from unips.imagery.sources import Source, as_float, find_zero_fill

PathLike = str | os.PathLike[str]


def root_cause(error: BaseException) -> str:
    """GDAL's own words, on one line. Rasterio's only say "see previous exception"."""
    while error.__cause__ is not None:
        error = error.__cause__
    return " ".join(str(error).split())


def open_quietly(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """Open a dataset. Having no georeferencing is ordinary here, and gets no warning."""
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path, mode, **profile)


def _is_mask(dataset: DatasetReader, index: int) -> bool:
    """Whether a band tagged as alpha really is one. GDAL gives that tag to the fourth of any four 8-bit bands."""
    if dataset.count == 1 or dataset.colorinterp[index - 1] != ColorInterp.alpha:
        return False
    values = dataset.read(index, out_shape=(min(dataset.height, 512), min(dataset.width, 512)))
    shown = values[values > 0]
    if not shown.size:
        return True
    opaque = (shown == shown.max()).mean()
    return bool(opaque > 0.99 or (opaque > 0.7 and shown.max() in (255, 65535)))


class RasterFile:
    """An open file that any thread may read. A copy sent to another process opens the file again."""

    def __init__(self, path: PathLike) -> None:
        self.name = os.fspath(path)
        # An absolute path is never mistaken for a URL or a driver's prefix.
        self.location = os.path.abspath(path) if os.path.exists(path) else self.name
        self._lock = threading.Lock()
        try:
            self.dataset: DatasetReader = open_quietly(self.location)
            self.alphas = [index for index in self.dataset.indexes if _is_mask(self.dataset, index)]
        except (RasterioError, ValueError) as error:
            raise InputError(f"cannot read {self.name}: {self._why(error)}") from None
        if not self.dataset.count:
            parts = "".join(f", such as {part}" for part in self.dataset.subdatasets[:1])
            raise InputError(f"{self.name} has no bands of its own: name one of its subdatasets{parts}")
        if any(dtype.startswith("complex") for dtype in self.dataset.dtypes):
            raise InputError(f"{self.name} holds complex numbers, and only real ones can be sharpened")
        if ColorInterp.palette in self.dataset.colorinterp:
            colours = self.dataset.colormap(self.dataset.colorinterp.index(ColorInterp.palette) + 1)
            if any(len({index, *colour[:3]}) > 1 for index, colour in colours.items()):
                raise InputError(f"{self.name} holds indices into a palette: expand it with gdal_translate -expand rgb")
        self.indexes = [index for index in self.dataset.indexes if index not in self.alphas]
        self._masked = [not flags or flags == [MaskFlags.per_dataset] for flags in self.dataset.mask_flag_enums]
        self._nodata = self.dataset.nodatavals

    def __reduce__(self) -> tuple[Any, ...]:
        return RasterFile, (self.location,)

    def _why(self, error: Exception) -> str:
        if os.path.isdir(self.location):
            return "it is a folder"
        if os.path.exists(self.location):
            if not os.access(self.location, os.R_OK):
                return "permission denied"
            return "it is not an image that GDAL knows" if "not recognized" in str(error) else root_cause(error)
        return "no such file" if "No such file" in str(error) else root_cause(error)

    @property
    def marks_gaps(self) -> bool:
        return bool(self.alphas) or any(self._masked) or any(value is not None for value in self._nodata)

    def read(self, indexes: Sequence[int], span: tuple[slice, slice], nodata: float | None) -> Array:
        """`nodata`, if given, stands in for the file's own tag."""
        window = Window.from_slices(*span)
        try:
            with self._lock:
                if len(set(self.dataset.dtypes)) == 1:
                    data = list(self.dataset.read(indexes, window=window))
                else:
                    data = [self.dataset.read(index, window=window) for index in indexes]
                masks = [self.dataset.read_masks(i, window=window) if self._masked[i - 1] else None for i in indexes]
                alphas = [self.dataset.read(index, window=window) for index in self.alphas]
        except RasterioError as error:
            raise InputError(
                f"cannot read {self.name}, which may be truncated or damaged: {root_cause(error)}"
            ) from None
        image = np.stack(
            [as_float(d, self._nodata[i - 1] if nodata is None else nodata) for d, i in zip(data, indexes, strict=True)]
        )
        for band, mask in zip(image, masks, strict=True):
            for hidden in alphas if mask is None else [*alphas, mask]:
                band[hidden == 0] = np.nan
        return image

    def close(self) -> None:
        with self._lock:
            self.dataset.close()


@dataclass(frozen=True)
class Band:
    file: RasterFile
    index: int

    @property
    def bits(self) -> int | None:
        """The bit depth, if the file states one for whole numbers from zero."""
        stated = self.file.dataset.tags(self.index, ns="IMAGE_STRUCTURE").get("NBITS", "")
        return int(stated) if stated.isdigit() and self.get("dtypes").startswith("uint") else None

    def get(self, plural: str) -> Any:
        """This band's entry in one of rasterio's lists, such as `descriptions` or `scales`."""
        return getattr(self.file.dataset, plural)[self.index - 1]


def bands_of(files: Sequence[RasterFile]) -> list[Band]:
    """The data bands of files that lie on one grid."""
    first = files[0].dataset
    for file in files[1:]:
        offset = ~first.transform * file.dataset.transform
        corners = [np.subtract(offset * corner, corner) for corner in ((0, 0), (first.width, first.height))]
        if file.dataset.shape != first.shape or file.dataset.crs != first.crs or np.abs(corners).max() > 0.01:
            raise InputError(
                f"{file.name} ({file.dataset.width}×{file.dataset.height}) is not on the grid of {files[0].name} "
                f"({first.width}×{first.height}), and all MS files must share one"
            )
    return [Band(file, index) for file in files for index in file.indexes]


@dataclass(frozen=True)
class _Stack:
    bands: Sequence[Band]
    nodata: float | None
    shape: tuple[int, int, int]
    inner = None

    def read(self, rows: slice, columns: slice) -> Array:
        image = np.empty((len(self.bands), rows.stop - rows.start, columns.stop - columns.start), np.float32)
        for file in dict.fromkeys(band.file for band in self.bands):
            places = [place for place, band in enumerate(self.bands) if band.file is file]
            image[places] = file.read([self.bands[place].index for place in places], (rows, columns), self.nodata)
        return image


def source_of(bands: Sequence[Band], nodata: float | None) -> Source:
    source = _Stack(bands, nodata, (len(bands), bands[0].file.dataset.height, bands[0].file.dataset.width))
    return find_zero_fill(source) if nodata is None and not all(band.file.marks_gaps for band in bands) else source
