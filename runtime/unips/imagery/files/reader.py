"""One image file, which any thread may read."""

import logging
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader, MemoryFile
from rasterio.windows import Window

from unips.arrays import Array, Span
from unips.errors import InputError
from unips.host.gdal import no_georeferencing_warning
from unips.imagery.labels import Label
from unips.imagery.sources import as_float, spread_windows
from unips.limits import MAX_BANDS
from unips.storage.aliases import is_utf8, utf8_path
from unips.storage.formats import decode_text

PathLike = str | os.PathLike[str]
# A product's own files open only as these. A VRT in their place could name any file or URL.
PLAIN_DRIVERS = ["GTiff", "JP2OpenJPEG", "NITF"]
_IN_ARCHIVE = re.compile(r"(zip|tar)(?:\+file)?://(.+?)!/?(.+)")
_NO_ROLE = ColorInterp.alpha, ColorInterp.palette, ColorInterp.gray, ColorInterp.undefined


def root_cause(error: BaseException) -> str:
    """GDAL's own message, on one line. Rasterio's only says "see previous exception"."""
    while error.__cause__ is not None:
        error = error.__cause__
    text = decode_text(bytes(error.object)) if isinstance(error, UnicodeDecodeError) else str(error)
    return " ".join(text.split())


def open_quietly(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """Open a dataset. Having no georeferencing is ordinary here, and gets no warning."""
    with no_georeferencing_warning():
        return rasterio.open(path, mode, **profile)


@contextmanager
def gdal_warnings() -> Iterator[list[str]]:
    """Collect the warnings that GDAL gives during the block."""
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage().partition(" in ")[2] or record.getMessage())

    logger, collector = logging.getLogger("rasterio"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        yield messages
    finally:
        logger.removeHandler(collector)


def _is_all_utf8(dataset: DatasetReader) -> bool:
    """Whether rasterio can decode all of the dataset's metadata."""
    with gdal_warnings() as complaints:  # Rasterio only logs a tag that it cannot decode.
        _ = dataset.descriptions, dataset.units, dataset.gcps, dataset.files
        for index in dataset.indexes[:MAX_BANDS]:
            dataset.tags(index)
    return not any("decode" in complaint for complaint in complaints)


def _open_as_utf8(location: str, drivers: list[str] | None) -> DatasetReader:
    """Open a dataset. Rasterio fails on metadata that is not UTF-8, so such a file is read through a recoded VRT."""
    with no_georeferencing_warning(), rasterio.Env():
        with suppress(UnicodeDecodeError):
            dataset = DatasetReader(location, driver=drivers) if drivers else rasterio.open(location)
            if _is_all_utf8(dataset):
                return dataset
        with MemoryFile(ext="vrt") as description:
            rasterio.shutil.copy(location, description.name, "VRT")
            return rasterio.open("".join(map(decode_text, description.read().splitlines(keepends=True))))


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None


class RasterFile:
    """An open image file. A pickled copy opens the file again.

    A `delivered` file belongs to a product, whose metadata says what each band is, so no band is taken for an alpha.
    """

    def __init__(self, path: PathLike, name: str | None = None, delivered: bool = False) -> None:
        self.location, self.name, self.delivered = os.fspath(path), name or os.fspath(path), delivered
        self.archive: str | None = None
        if os.path.exists(path):  # an absolute path is never mistaken for a URL or a driver's prefix
            self.location = os.path.abspath(path)
        self._lock = threading.Lock()
        try:
            self.dataset = _open_as_utf8(self._for_gdal(), PLAIN_DRIVERS if delivered else None)
        except (RasterioError, ValueError) as error:
            raise InputError(f"cannot read {self.name}: {self._why(error)}") from None
        if not self.dataset.count:
            parts = "".join(f", such as {part}" for part in self.dataset.subdatasets[:1])
            raise InputError(f"{self.name} has no bands of its own: name one of its subdatasets{parts}")
        if any(dtype.startswith("complex") for dtype in self.dataset.dtypes):
            raise InputError(f"{self.name} holds complex numbers, and only real ones can be sharpened")

    def __reduce__(self) -> tuple[Any, ...]:
        return RasterFile, (self.location, self.name, self.delivered)

    def _for_gdal(self) -> str:
        """The name under which GDAL can open the file."""
        if os.path.exists(self.location):
            return str(utf8_path(Path(self.location)))
        if (inside := _IN_ARCHIVE.fullmatch(self.location)) and os.path.isfile(inside[2]):
            self.archive = os.path.abspath(inside[2])
            self.location = f"{inside[1]}://{self.archive}!{inside[3]}"
            return f"/vsi{inside[1]}/{{{utf8_path(Path(self.archive))}}}/{inside[3]}"
        if not is_utf8(self.location):
            raise InputError(f"cannot read {self.name}: no such file")
        return self.location

    def _why(self, error: Exception) -> str:
        """Why the file could not be opened, in plain words."""
        cause = root_cause(error)
        if os.path.isdir(self.location):
            return "it is a folder; give a product as PRODUCT OUT"
        if not os.path.exists(self.location):
            return "no such file" if "No such file" in cause or "does not exist" in cause else cause
        if not os.access(self.location, os.R_OK):
            return "permission denied"
        if not os.path.getsize(self.location):
            return "it is empty"
        return "it is not an image that GDAL knows" if "not recognized" in cause else cause

    @property
    def paths(self) -> list[str]:
        """This file and all that GDAL reads with it, such as sidecars and a VRT's sources."""
        return [self.archive or self.location, *self.dataset.files[1:]]

    def _is_mask(self, index: int) -> bool:
        """Whether a band tagged as alpha really is one. GDAL gives that tag to the fourth of any four 8-bit bands."""
        spans = islice(spread_windows(self.dataset.height, self.dataset.width, 128), 16)
        values = np.concatenate([self.dataset.read(index, window=Window.from_slices(*span)).ravel() for span in spans])
        shown = values[values > 0]
        if not shown.size:
            return True
        opaque = (shown == shown.max()).mean()
        return bool(opaque > 0.99 or (opaque > 0.7 and shown.max() in (255, 65535)))

    @cached_property
    def _roles(self) -> tuple[ColorInterp, ...]:
        return self.dataset.colorinterp

    @cached_property
    def _alphas(self) -> list[int]:
        """The numbers of the bands that are true alpha bands."""
        if self.delivered or self.dataset.count == 1:
            return []
        return [i for i, role in enumerate(self._roles, 1) if role == ColorInterp.alpha and self._is_mask(i)]

    @cached_property
    def _masked(self) -> list[bool]:
        """For each band, whether it has a mask band of its own or the dataset's."""
        return [not flags or flags == [MaskFlags.per_dataset] for flags in self.dataset.mask_flag_enums]

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"cannot read {self.name}, which may be truncated or damaged: {root_cause(error)}")

    def labels(self) -> dict[int, Label]:
        """What the file says of each band that holds data, by its number."""
        dataset = self.dataset
        if ColorInterp.palette in self._roles:
            colours = dataset.colormap(self._roles.index(ColorInterp.palette) + 1)
            if any(len({index, *colour[:3]}) > 1 for index, colour in colours.items()):
                raise InputError(f"{self.name} holds indices into a palette: expand it with gdal_translate -expand rgb")
        try:
            alphas = self._alphas
        except RasterioError as error:
            raise self._damaged(error) from None
        labels = {}
        facts = dataset.descriptions, dataset.scales, dataset.offsets, dataset.units, dataset.nodatavals, self._roles
        for index, (name, scale, offset, unit, nodata, role) in enumerate(zip(*facts, strict=True), 1):
            if index in alphas:
                continue
            tags, imagery = dataset.tags(index), dataset.tags(index, ns="IMAGERY")
            bits = dataset.tags(index, ns="IMAGE_STRUCTURE").get("NBITS", "")
            labels[index] = Label(
                name=name,
                vendor_name=tags.get("VENDOR_NAME"),
                wavelength=_number(imagery.get("CENTRAL_WAVELENGTH_UM")),
                bandwidth=_number(imagery.get("FWHM_UM")),
                scale=scale,
                offset=offset,
                unit=unit,
                nodata=nodata,
                bits=int(bits) if bits.isdigit() and dataset.dtypes[index - 1].startswith("uint") else None,
                role=None if role in _NO_ROLE else role.name,
                tags={key: value for key, value in tags.items() if not key.startswith("STATISTICS_")},
            )
        return labels

    @property
    def has_mask(self) -> bool:
        return bool(self._alphas) or any(self._masked)

    def read(self, indexes: Sequence[int], span: Span, nodata: Sequence[float | None]) -> Array:
        """These bands over `span`, with NaN where a band has its `nodata` value or is masked."""
        window = Window.from_slices(*span)
        try:
            with self._lock:
                if len(set(self.dataset.dtypes)) == 1:
                    data = list(self.dataset.read(indexes, window=window))
                else:
                    data = [self.dataset.read(index, window=window) for index in indexes]
                masks = [self.dataset.read_masks(i, window=window) if self._masked[i - 1] else None for i in indexes]
                alphas = [self.dataset.read(index, window=window) for index in self._alphas]
        except (RasterioError, UnicodeDecodeError) as error:
            raise self._damaged(error) from None
        image = np.stack(list(map(as_float, data, nodata)))
        for band, mask in zip(image, masks, strict=True):
            for hidden in alphas if mask is None else [*alphas, mask]:
                band[hidden == 0] = np.nan
        return image

    def close(self) -> None:
        with self._lock:
            self.dataset.close()
