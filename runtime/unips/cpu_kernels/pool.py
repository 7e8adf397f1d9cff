"""A memory pool for the kernels' arrays. The page faults of fresh memory would cost more than most ops do."""

import ctypes
import itertools
import math
import weakref
from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array

LINE = 64  # A cache line holds so many bytes.
STEPS = 4  # There are so many block sizes between one power of two and the next.
# An array may take a free block this many times its size, so that a scene's edge tiles need none of their own.
SLACK = 4


def address(array: NDArray[Any]) -> int:
    try:  # This is several times faster, but takes only a writable array in row-major order.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type, unused-ignore]
    except (TypeError, ValueError):
        return array.__array_interface__["data"][0]


def aligned(size: int) -> NDArray[np.uint8]:
    """`size` bytes that start on a cache line."""
    block = np.empty(size + LINE, np.uint8)
    return block[-address(block) % LINE :][:size]


def _block_size(rank: int) -> int:
    doublings, step = divmod(rank, STEPS)
    return (STEPS + step) << doublings


@lru_cache(maxsize=256)
def _rank(size: int) -> int:
    """The rank of the smallest block size that holds `size` bytes."""
    doublings = max((size // STEPS).bit_length() - 1, 0)
    return next(rank for rank in itertools.count(STEPS * doublings) if _block_size(rank) >= size)


class Pool:
    """Hands out arrays, and takes their memory back once nothing refers to them. Threads may share one."""

    def __init__(self) -> None:
        self._free: defaultdict[int, list[NDArray[np.uint8]]] = defaultdict(list)

    def _take(self, size: int) -> tuple[int, NDArray[np.uint8]]:
        smallest = _rank(size)
        for rank in range(smallest, _rank(SLACK * size) + 1):
            if free := self._free[rank]:
                try:
                    return rank, free.pop()
                except IndexError:  # Another thread has just taken it.
                    continue
        return smallest, aligned(_block_size(smallest))

    def empty(self, *shape: int) -> Array:
        """An uninitialised fp32 array."""
        count = math.prod(shape)
        rank, block = self._take(4 * count)
        lease: Any = (ctypes.c_char * len(block)).from_buffer(block.data)
        weakref.finalize(lease, self._free[rank].append, block).atexit = False
        return np.ndarray(shape, np.float32, lease)
