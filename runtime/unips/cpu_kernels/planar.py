"""Calling the kernels that work on planar images [B,H,W]: resampling, the steps around the network, and rounding.

Each has a counterpart in NumPy beside its caller. That is its definition, and runs where there are no kernels.
"""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array
from unips.cpu_kernels.library import library
from unips.cpu_kernels.pool import address, aligned
from unips.errors import BackendError

Argument = NDArray[Any] | ctypes.Structure | int | float | None


def has_kernels() -> bool:
    return not isinstance(library(), str)


def empty(*shape: int) -> Array:
    """An uninitialised fp32 array that starts on a cache line."""
    return aligned(4 * math.prod(shape)).view(np.float32).reshape(shape)


def checked(image: Array, *shape: int) -> Array:
    """`image` as contiguous fp32. The kernels check no bounds, so it must have this shape."""
    if image.shape != shape:
        raise ValueError(f"a kernel needs an array of shape {shape}, not {image.shape}")
    return np.ascontiguousarray(image, np.float32)


def _for_c(argument: Argument) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(address(argument))
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float | np.floating):
        return ctypes.c_float(argument)
    return ctypes.c_ssize_t(argument or 0)


def run(kernel: str, *arguments: Argument) -> None:
    """Call a kernel in this thread. Arrays and structures go as pointers, floats as fp32, and integers as `size`."""
    if isinstance(kernels := library(), str):
        raise BackendError(kernels)
    getattr(kernels, kernel)(*map(_for_c, arguments))
