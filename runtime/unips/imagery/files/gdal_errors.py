"""Making sense of the errors that GDAL raises through rasterio."""

import re
from collections.abc import Iterator

from rasterio._err import CPLE_BaseError, CPLE_OutOfMemoryError
from rasterio.errors import RasterioError

from unips.storage.formats import decode_text

GDAL_ERRORS = RasterioError, CPLE_BaseError
# These are the wordings of GDAL, libtiff, OpenJPEG and the C++ library.
_NO_MEMORY = re.compile(r"out of memory|cannot allocate|not enough memory|no space for .*buffer|bad_alloc", re.I)


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def root_cause(error: BaseException) -> str:
    """GDAL's own message, on one line. Rasterio's only says "see previous exception"."""
    *_, root = _chain(error)
    text = decode_text(bytes(root.object)) if isinstance(root, UnicodeDecodeError) else str(root)
    return " ".join(text.split())


def is_out_of_memory(error: BaseException) -> bool:
    """GDAL reports a failed allocation as it does a damaged file or a failed write."""
    return any(isinstance(each, CPLE_OutOfMemoryError) or _NO_MEMORY.search(str(each)) for each in _chain(error))


def out_of_memory(note: str) -> MemoryError:
    """A MemoryError with a note that the command line prints."""
    error = MemoryError()
    error.add_note(note)
    return error
