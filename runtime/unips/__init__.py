"""Pansharpening for any sensor. The names in `__all__` are the public API; submodules are internal."""

from typing import TYPE_CHECKING, Any

from unips.errors import InputWarning, UnipsError, UntrainedWarning

if TYPE_CHECKING:
    from unips.sharpener import Sharpener, sharpen, sharpen_file

__version__ = "0.2.0"
__all__ = ["InputWarning", "Sharpener", "UnipsError", "UntrainedWarning", "sharpen", "sharpen_file"]


def __getattr__(name: str) -> Any:
    # NumPy and GDAL load on first use, so that `unips --help` answers at once.
    if name in __all__:
        from unips import sharpener

        return getattr(sharpener, name)
    raise AttributeError(f"module 'unips' has no attribute {name!r}")
