"""One image file, which any thread may read."""

import os
import re
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window

from unips.arrays import Array, Points, Span
from unips.errors import InputError, warn, without_secrets
from unips.host.gdal import no_georeferencing_warning
from unips.imagery.files.extents import stored_boxes, whole_box
from unips.imagery.files.gdal_errors import GDAL_ERRORS, is_out_of_memory, out_of_memory, root_cause
from unips.imagery.files.links import UNCACHED, LinkError, gdal_attempt, is_link, with_retries
from unips.imagery.files.opening import open_as_utf8, open_link
from unips.imagery.labels import Label
from unips.imagery.sources import as_float, spread_windows
from unips.limits import MAX_BANDS
from unips.storage.aliases import is_utf8, utf8_path

Result = TypeVar("Result")
PathLike = str | os.PathLike[str]
# A product's own files open only as these. A VRT in their place could name any file or URL.
PLAIN_DRIVERS = ["GTiff", "JP2OpenJPEG", "NITF"]
_IN_ARCHIVE = re.compile(r"(zip|tar)(?:\+file)?://(.+?)!/?(.+)")
_NO_ROLE = ColorInterp.alpha, ColorInterp.palette, ColorInterp.gray, ColorInterp.undefined


def open_quietly(path: PathLike, mode: str = "r", **profile: Any) -> Any:
    """Open a dataset. Having no georeferencing is ordinary here, and gets no warning."""
    with no_georeferencing_warning():
        return rasterio.open(path, mode, **profile)


def _number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None


class RasterFile:
    """An open image file. A pickled copy opens the file again.

    A `delivered` file belongs to a product, whose metadata says what each band is, so no band is taken for an alpha.
    `drivers` limits the formats that any other file may have.
    """

    def __init__(
        self, path: PathLike, name: str | None = None, delivered: bool = False, drivers: list[str] | None = None
    ) -> None:
        self.location, self.name, self.delivered = os.fspath(path), without_secrets(name or os.fspath(path)), delivered
        self.archive: str | None = None
        if os.path.exists(path):  # an absolute path is never mistaken for a URL or a driver's prefix
            self.location = os.path.abspath(path)
        self._lock = threading.Lock()
        self._parts: list[RasterFile] = []
        self._link_failure: InputError | None = None
        self._drivers = PLAIN_DRIVERS if delivered else drivers
        try:
            if is_link(self.location) and not os.path.exists(path):
                self.dataset = with_retries(self.name, self._open_link)
            else:
                self.dataset = open_as_utf8(self._for_gdal(), self._drivers)
        except InputError:
            raise
        except (*GDAL_ERRORS, ValueError) as error:
            raise InputError(f"cannot read {self.name}: {self._why(error)}") from None
        self.is_remote = any(is_link(path) and not os.path.exists(path) for path in self.paths)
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

    def _open_link(self, is_retry: bool) -> DatasetReader:
        return open_link(self._for_gdal(), self._drivers, is_retry)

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

    @cached_property
    def paths(self) -> list[str]:
        """This file and all that GDAL reads with it, such as sidecars and a VRT's sources."""
        return [self.archive or self.location, *self.dataset.files[1:]]

    def _is_mask(self, index: int) -> bool:
        """Whether a band tagged as alpha really is one. GDAL gives that tag to the fourth of any four 8-bit bands."""
        spans = islice(spread_windows(self.dataset.height, self.dataset.width, 128), 16)
        windows = [Window.from_slices(*span) for span in spans]
        values = np.concatenate(self._guarded(lambda: [self.dataset.read(index, window=w).ravel() for w in windows]))
        shown = values[values > 0]
        if not shown.size:
            return True
        opaque = (shown == shown.max()).mean()
        return bool(opaque > 0.99 or (opaque > 0.7 and shown.max() in (255, 65535)))

    @cached_property
    def _roles(self) -> tuple[ColorInterp, ...]:
        try:
            return self.dataset.colorinterp
        except GDAL_ERRORS as error:  # This is when GDAL first parses a vendor's sidecars.
            raise InputError(f"cannot read the metadata in or beside {self.name}: {root_cause(error)}") from None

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

    def _over_link(self, read: Callable[[], Result]) -> Result:
        """Call `read` until it succeeds. After a failure the file is opened again, to clear GDAL's caches."""

        def attempt(is_retry: bool) -> Result:
            if self.dataset.closed:
                self.dataset = self._open_link(is_retry)
            try:
                with gdal_attempt(self.location, is_retry, **UNCACHED):
                    return read()
            except LinkError:
                self.dataset.close()
                raise

        if self._link_failure:  # The other threads need not wait as long again.
            raise self._link_failure
        try:
            return with_retries(self.name, attempt)
        except InputError as error:
            self._link_failure = error
            raise

    def _guarded(self, read: Callable[[], Result]) -> Result:
        """Call `read`, which reads pixels, in one thread at a time. Its errors name this file."""
        try:
            with self._lock:
                return self._over_link(read) if self.is_remote else read()
        except (*GDAL_ERRORS, UnicodeDecodeError) as error:
            if is_out_of_memory(error):
                raise out_of_memory(f"GDAL could not read {self.name}") from None
            cause = root_cause(error)
            raise InputError(f"cannot read {self.name}, which may be truncated or damaged: {cause}") from None

    def tags(self) -> dict[str, str]:
        """The file's own tags, with its EXIF. GDAL keeps that apart for a TIFF, and not for a JPEG."""
        with self._lock:
            return {} if self.dataset.closed else self.dataset.tags(ns="EXIF") | self.dataset.tags()

    @cached_property
    def pages(self) -> list["RasterFile"]:
        """This file, and the further pages of a TIFF that have its size. They hold further bands."""
        pages, names = [self], self.dataset.subdatasets if self.dataset.driver == "GTiff" else []
        if len(names) > MAX_BANDS + 1:
            raise InputError(f"{self.name} has {len(names)} pages, and the limit is {MAX_BANDS} bands")
        for number, location in enumerate(names[1:], 2):
            page = RasterFile(location, f"page {number} of {self.name}")
            self._parts.append(page)
            if page.dataset.shape == self.dataset.shape:
                pages.append(page)
            elif 2 * page.dataset.width > self.dataset.width:  # A smaller one is a thumbnail.
                warn(f"{page.name} has another size than the first, so it is left out. Its own name is {location}")
        return pages

    def labels(self) -> dict[int, Label]:
        """What the file says of each band that holds data, by its number."""
        alphas, dataset = self._alphas, self.dataset
        if ColorInterp.palette in self._roles:
            colours = dataset.colormap(self._roles.index(ColorInterp.palette) + 1)
            if any(len({index, *colour[:3]}) > 1 for index, colour in colours.items()):
                raise InputError(f"{self.name} holds indices into a palette: expand it with gdal_translate -expand rgb")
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

    @property
    def block_shape(self) -> tuple[int, int]:
        """The rows and columns that are decoded at once. A VRT's sources are assumed to have a COG's blocks."""
        return (512, 512) if self.dataset.driver == "VRT" else self.dataset.block_shapes[0]

    def stored_boxes(self) -> Points:
        """Boxes [N,4] of left, top, right and bottom, outside which the file stores no pixel."""
        if self.has_mask or (self.is_remote and self.dataset.driver != "VRT"):
            return whole_box(self.dataset)
        with self._lock:
            return stored_boxes(self.dataset)

    def read(self, indexes: Sequence[int], span: Span, nodata: Sequence[float | None]) -> Array:
        """These bands over `span`, with NaN where a band has its `nodata` value or is masked."""
        window, alpha_indexes = Window.from_slices(*span), self._alphas

        def read_bands_and_masks() -> tuple[list[Any], list[Any], list[Any]]:
            dataset = self.dataset
            if len(set(dataset.dtypes)) == 1:
                data = list(dataset.read(indexes, window=window))
            else:
                data = [dataset.read(index, window=window) for index in indexes]
            masks = [dataset.read_masks(i, window=window) if self._masked[i - 1] else None for i in indexes]
            return data, masks, [dataset.read(index, window=window) for index in alpha_indexes]

        data, masks, alphas = self._guarded(read_bands_and_masks)
        image = np.stack(list(map(as_float, data, nodata)))
        for band, mask in zip(image, masks, strict=True):
            for hidden in alphas if mask is None else [*alphas, mask]:
                band[hidden == 0] = np.nan
        return image

    def close(self) -> None:
        for part in self._parts:
            part.close()
        with self._lock:
            self.dataset.close()
