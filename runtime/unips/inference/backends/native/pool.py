"""Arrays whose memory is used again once nothing refers to them. New memory costs more to touch than an op does."""

import ctypes
import math
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array

LINE = 64  # bytes in a cache line


def aligned(size: int) -> NDArray[np.uint8]:
    block = np.empty(size + LINE, np.uint8)
    return block[-block.ctypes.data % LINE :][:size]


class Pool:
    def __init__(self) -> None:
        self._free: defaultdict[int, list[NDArray[np.uint8]]] = defaultdict(list)

    def empty(self, *shape: int) -> Array:
        count = math.prod(shape)
        # Sizes are rounded up to a power of two, so that tiles of other shapes can share. Pages never touched are free.
        rank = (4 * count - 1).bit_length()
        try:
            block = self._free[rank].pop()
        except IndexError:
            block = aligned(1 << rank)
        lease: Any = (ctypes.c_char * (1 << rank)).from_buffer(block.data)
        weakref.finalize(lease, self._free[rank].append, block).atexit = False
        return np.frombuffer(lease, np.float32, count).reshape(shape)
