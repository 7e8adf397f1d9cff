"""Reading pansharpening benchmarks from .mat and .h5 files, whose arrays have no standard names or axis order."""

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
# The possible orders of axes, the likeliest first: N samples, B bands, H rows and W columns.
MATLAB_LAYOUTS = "HW", "HWB", "NHW", "BHW", "NHWB", "NBHW", "HWN", "HWBN"
HDF5_LAYOUTS = "HW", "BHW", "NHW", "HWB", "NBHW", "NHWB"
MIN_SIDE = 4  # In pixels. A smaller array is no image, but a setting such as the ratio or the wavelengths.
_PAN, _TRUTH = re.compile("pan", re.IGNORECASE), re.compile("gt|ref|truth|label|hr_?ms", re.IGNORECASE)
_MS = re.compile("ms|mul|lr|hs", re.IGNORECASE)


@dataclass(frozen=True)
class Stack:
    """An array of images, and the order of its axes."""

    array: Any
    layout: str

    def size(self, axis: str) -> int:
        return self.array.shape[self.layout.index(axis)] if axis in self.layout else 1

    def sample(self, index: int) -> Any:
        """One of the N images, as [B,H,W]."""
        image = np.asarray(self.array[tuple(index if axis == "N" else slice(None) for axis in self.layout)])
        axes = self.layout.replace("N", "")
        return np.moveaxis(image, axes.index("B"), 0) if "B" in axes else image[None]


@dataclass(frozen=True)
class Benchmark:
    pan: Stack
    ms: Stack
    truth: Stack | None


def _interpretations(array: Any, layouts: tuple[str, ...]) -> list[Stack]:
    """Every layout under which the array could be a stack of images."""
    stacks = [Stack(array, layout) for layout in layouts if len(layout) == array.ndim]
    return [stack for stack in stacks if min(stack.size("H"), stack.size("W")) >= MIN_SIDE and stack.size("N")]


def _is_ms(ms: Stack, pan: Stack) -> bool:
    """Whether `ms` is coarser than `pan` by the same ratio on both axes, and has as many samples."""
    down, across = (pan.size(axis) / ms.size(axis) for axis in "HW")
    same_ratio = down >= MIN_RATIO and abs(down - across) <= down / min(ms.size("H"), ms.size("W"))
    return same_ratio and ms.size("N") == pan.size("N") and ms.size("B") <= MAX_BANDS


def _truth(path: Path, arrays: Mapping[str, Any], pan: Stack, ms: Stack, layouts: tuple[str, ...]) -> Stack | None:
    """Find the ground truth, by name, because the upsampled MS has the same shape."""
    names = [name for name in arrays if _TRUTH.search(name) and not _PAN.search(name) and arrays[name] is not ms.array]
    wanted = [pan.size("N"), ms.size("B"), pan.size("H"), pan.size("W")]
    for name in names:
        for truth in _interpretations(arrays[name], (ms.layout, *layouts)):
            if [truth.size(axis) for axis in "NBHW"] == wanted:
                return truth
    if names:
        raise InputError(
            f"{path}: {names[0]} has shape {arrays[names[0]].shape}, which is not the MS's at the PAN's size"
        )
    return None


def _identify(path: Path, held: Mapping[str, Any], layouts: tuple[str, ...]) -> Benchmark:
    """Find the PAN, which is the largest array of one band, and an MS that matches it. Names settle ties."""
    arrays = {name: a for name, a in held.items() if getattr(a, "ndim", 0) >= 2 and a.dtype.kind in "uif"}
    arrays = {name: array for name, array in arrays.items() if _interpretations(array, layouts)}
    pan_names = [name for name in arrays if _PAN.search(name)] or [n for n in arrays if not _TRUTH.search(n)]
    pans = [pan for name in pan_names for pan in _interpretations(arrays[name], layouts) if pan.size("B") == 1]
    # A single image is tried first, because an MS with its bands last also looks like a stack of PANs.
    for pan in sorted(pans, key=lambda pan: (pan.size("N") > 1, -pan.array.size)):
        others = [name for name, array in arrays.items() if array is not pan.array and not _PAN.search(name)]
        others = [name for name in others if _MS.search(name)] or others
        fits = [
            next((ms for ms in _interpretations(arrays[name], layouts) if _is_ms(ms, pan)), None) for name in others
        ]
        if coarse := [ms for ms in fits if ms]:
            ms = max(coarse, key=lambda ms: ms.size("H"))  # Any coarser one is a copy for Wald's protocol.
            return Benchmark(pan, ms, _truth(path, arrays, pan, ms, layouts))
    present = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no image"
    raise InputError(f"{path} has no PAN with a coarser MS of the same proportions: it holds {present}")


@contextmanager
def open_benchmark(path: Path) -> Iterator[Benchmark]:
    """Open a file and identify its images. Those of an .h5 file are read only as they are sampled."""
    try:
        import h5py
        import scipy.io
    except ImportError:
        raise BackendError.missing_extra(f"reading {path.suffix} files", "evaluate") from None
    try:
        if path.suffix.lower() != ".mat":
            with h5py.File(path) as file:
                yield _identify(path, dict(file), HDF5_LAYOUTS)
        elif h5py.is_hdf5(path):  # MATLAB 7.3 writes HDF5, with the axes reversed.
            with h5py.File(path) as file:
                arrays = {name: np.asarray(array).T for name, array in file.items() if isinstance(array, h5py.Dataset)}
            yield _identify(path, arrays, MATLAB_LAYOUTS)
        else:
            yield _identify(path, scipy.io.loadmat(path), MATLAB_LAYOUTS)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, zlib.error, scipy.io.matlab.MatReadError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
