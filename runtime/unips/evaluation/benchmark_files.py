"""The field's .mat and .h5 files. Every lab names and orders their arrays in its own way."""

import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unips.errors import BackendError, InputError
from unips.limits import MAX_BANDS, MIN_RATIO

SUFFIXES = ".h5", ".hdf5", ".mat"
# The orders that axes come in, the likeliest first: N samples, B bands, H rows and W columns.
MATLAB_LAYOUTS = "HW", "HWB", "NHW", "BHW", "NHWB", "NBHW", "HWN", "HWBN"
HDF5_LAYOUTS = "HW", "BHW", "NHW", "HWB", "NBHW", "NHWB"
SMALLEST = 4  # pixels a side. A smaller array is a setting, such as the ratio or the wavelengths
_PAN, _TRUTH = re.compile("pan", re.IGNORECASE), re.compile("gt|ref|truth|label|hr_?ms", re.IGNORECASE)
_MS = re.compile("ms|mul|lr|hs", re.IGNORECASE)


@dataclass(frozen=True)
class Stack:
    """An array whose axes are known."""

    array: Any
    layout: str

    def size(self, axis: str) -> int:
        return self.array.shape[self.layout.index(axis)] if axis in self.layout else 1

    def sample(self, index: int) -> Any:
        """[B,H,W]."""
        image = np.asarray(self.array[tuple(index if axis == "N" else slice(None) for axis in self.layout)])
        axes = self.layout.replace("N", "")
        return np.moveaxis(image, axes.index("B"), 0) if "B" in axes else image[None]


@dataclass(frozen=True)
class Benchmark:
    pan: Stack
    ms: Stack
    truth: Stack | None


def _readings(array: Any, layouts: tuple[str, ...]) -> list[Stack]:
    stacks = [Stack(array, layout) for layout in layouts if len(layout) == array.ndim]
    return [stack for stack in stacks if min(stack.size("H"), stack.size("W")) >= SMALLEST and stack.size("N")]


def _is_ms(ms: Stack, pan: Stack) -> bool:
    down, across = (pan.size(axis) / ms.size(axis) for axis in "HW")
    alike = down >= MIN_RATIO and abs(down - across) <= down / min(ms.size("H"), ms.size("W"))
    return alike and ms.size("N") == pan.size("N") and ms.size("B") <= MAX_BANDS


def _truth(path: Path, arrays: Mapping[str, Any], pan: Stack, ms: Stack, layouts: tuple[str, ...]) -> Stack | None:
    """Only its name tells it from the upsampled MS, which has the same shape."""
    names = [name for name in arrays if _TRUTH.search(name) and not _PAN.search(name) and arrays[name] is not ms.array]
    wanted = [pan.size("N"), ms.size("B"), pan.size("H"), pan.size("W")]
    for name in names:
        for truth in _readings(arrays[name], (ms.layout, *layouts)):
            if [truth.size(axis) for axis in "NBHW"] == wanted:
                return truth
    if names:
        raise InputError(
            f"{path}: {names[0]} has shape {arrays[names[0]].shape}, which is not the MS's at the PAN's size"
        )
    return None


def _identify(path: Path, held: Mapping[str, Any], layouts: tuple[str, ...]) -> Benchmark:
    """The PAN is the largest array of one band, and the MS a coarser one of its proportions. Names settle ties."""
    arrays = {name: a for name, a in held.items() if getattr(a, "ndim", 0) >= 2 and a.dtype.kind in "uif"}
    arrays = {name: array for name, array in arrays.items() if _readings(array, layouts)}
    pan_names = [name for name in arrays if _PAN.search(name)] or [n for n in arrays if not _TRUTH.search(n)]
    pans = [pan for name in pan_names for pan in _readings(arrays[name], layouts) if pan.size("B") == 1]
    # One image before a stack of them, which an MS with its bands last could pass for.
    for pan in sorted(pans, key=lambda pan: (pan.size("N") > 1, -pan.array.size)):
        others = [name for name, array in arrays.items() if array is not pan.array and not _PAN.search(name)]
        others = [name for name in others if _MS.search(name)] or others
        fits = [next((ms for ms in _readings(arrays[name], layouts) if _is_ms(ms, pan)), None) for name in others]
        if coarse := [ms for ms in fits if ms]:
            ms = max(coarse, key=lambda ms: ms.size("H"))  # a still coarser one is there for Wald's protocol
            return Benchmark(pan, ms, _truth(path, arrays, pan, ms, layouts))
    present = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no image"
    raise InputError(f"{path} has no PAN with a coarser MS of the same proportions: it holds {present}")


@contextmanager
def open_benchmark(path: Path) -> Iterator[Benchmark]:
    try:
        import h5py
        import scipy.io
    except ImportError:
        raise BackendError.missing_extra(f"reading {path.suffix} files", "evaluate") from None
    try:
        if path.suffix.lower() != ".mat":
            with h5py.File(path) as file:
                yield _identify(path, dict(file), HDF5_LAYOUTS)
        elif h5py.is_hdf5(path):  # version 7.3, with the axes reversed
            with h5py.File(path) as file:
                arrays = {name: np.asarray(array).T for name, array in file.items() if isinstance(array, h5py.Dataset)}
            yield _identify(path, arrays, MATLAB_LAYOUTS)
        else:
            yield _identify(path, scipy.io.loadmat(path), MATLAB_LAYOUTS)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
