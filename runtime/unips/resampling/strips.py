"""A separable filter as the native kernels take it. They apply it a strip at a time, and use each strip at once."""

import ctypes
from typing import ClassVar

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import PANEL, planar
from unips.cpu_kernels.pool import address

# cpu_kernels/c/ has the same constant, and the same two structures.
STRIP = 12  # A strip holds so many rows of the result.


def _fields(names: str) -> list[tuple[str, type]]:
    return [(name, ctypes.c_ssize_t) for name in names.split()]


class Packed(ctypes.Structure):
    """A banded matrix [B,outputs,inputs], cut into blocks of rows. Each reads `depth` inputs, from its own first."""

    _fields_: ClassVar = _fields("inputs outputs depth firsts weights band_step")

    def __init__(self, dense: Array, vertical: bool) -> None:
        (bands, outputs, inputs), group = dense.shape, STRIP if vertical else PANEL
        blocks = np.zeros((bands, -(-outputs // group), group, inputs), np.float32)
        blocks.reshape(bands, -1, inputs)[:, :outputs] = dense
        used = (blocks != 0).any((0, 2))
        firsts = np.minimum.accumulate(used.argmax(1)[::-1])[::-1]  # A strip never goes back for an earlier row.
        depth = int((inputs - used[:, ::-1].argmax(1) - firsts).max())
        firsts = np.minimum(firsts, inputs - depth).astype(np.intp)
        cut = np.stack([blocks[:, index, :, first : first + depth] for index, first in enumerate(firsts)], 1)
        cut = cut if vertical else cut.swapaxes(2, 3)
        weights = planar.empty(*cut.shape)
        weights[...] = cut
        self.bands, self._arrays = bands, (firsts, weights)
        super().__init__(inputs, outputs, depth, *map(address, self._arrays), weights[0].size * (bands > 1))


class Strips(ctypes.Structure):
    """An image [B,h,w] on its way through a filter. One kernel call uses it up."""

    _fields_: ClassVar = _fields("down across image bands stride held values first_held end_held")

    def __init__(self, image: Array, down: Packed, across: Packed) -> None:
        bands = max(len(image), down.bands, across.bands)
        if not {down.bands, across.bands} <= {1, bands}:
            raise ValueError(f"a filter for {down.bands} and {across.bands} bands cannot take {len(image)}")
        image, stride = planar.checked(image, bands, down.inputs, across.inputs), -(-across.outputs // PANEL) * PANEL
        scratch = planar.empty(bands * (down.depth + 2 * STRIP) * stride)
        self.shape = bands, down.outputs, across.outputs
        self._owned = down, across, image, scratch
        values, filters = address(scratch), map(ctypes.addressof, (down, across))
        held = values + bands * STRIP * stride * scratch.itemsize
        super().__init__(*filters, address(image), bands, stride, held, values)
