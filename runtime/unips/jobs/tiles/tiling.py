"""Cutting a scene into tiles, and blending their results."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from unips.arrays import Array, Span
from unips.imagery.scene import Composite
from unips.inference.backends.base import USUAL_MULTIPLE
from unips.inference.sampler import Network
from unips.limits import largest_uncut, usual_tile
from unips.options import Options

WIDE_SIDE = 512  # From a ratio of 3 the halo is wider, and the MS takes less memory.
BLEND = 32  # Tiles of the paper's network overlap by so many pixels, since its norms depend on the whole tile.


def _round_up(pixels: float, multiple: int) -> int:
    return math.ceil(pixels / multiple) * multiple


@dataclass(frozen=True)
class Tile:
    core: Span  # The result's pixels that belong to this tile.
    window: Span  # The scene's pixels that it reads.
    kept: Span  # Its core and its overlap with the next tiles, counted from the corner of `window`.


@dataclass(frozen=True)
class Layout:
    """A grid of tiles of `side` pixels that overlap by `blend`. Each is read with a `halo`, which is discarded.

    Windows start at multiples of the network's stride, `multiple`, because only such shifts leave its output the same.
    In a `uniform` layout, the windows at the edges extend inwards, so that all have one shape. A halo may reach into
    the `context`, which is the part of the scene that lies around the result.
    """

    height: int
    width: int
    side: int
    halo: int
    blend: int
    multiple: int
    uniform: bool
    context: Sequence[Sequence[int]] = ((0, 0), (0, 0))  # rows above and below, and columns before and after

    @classmethod
    def choose(cls, composite: Composite, network: Network, options: Options) -> "Layout":
        """The layout that suits this scene and network."""
        bands, info, side = composite.bands_read, network.info, options.tile
        height, width = (span.stop - span.start for span in composite.area)
        ratio = max((scene.grids.ratio for scene in composite.scenes), default=0)
        # A model of the first version keeps the tiles that it always had, and so its pixels.
        is_light = info.lean and info.inputs_version > 1 and not options.guidance
        if side is None:
            side = usual_tile(bands)
            if max(height, width) <= largest_uncut(bands):
                side = max(height, width)
            elif is_light and ratio >= 3 and bands <= 8 and not network.specialises:
                side = WIDE_SIDE
        side = _round_up(side, info.multiple)
        # A graph that is compiled for one shape is faster, but it takes time to compile, and edge tiles must grow to
        # that shape. Only a large scene repays this. A guided model of an earlier release keeps the
        # tiles that it had.
        large = min(height, width) > 4 * side
        uniform = large and (network.specialises or (info.is_legacy and bool(options.guidance)))
        margin = 0 if is_light else 2 if info.lean and not options.guidance else 4
        halo_multiple = max(info.multiple, USUAL_MULTIPLE // 2) if uniform else info.multiple
        halo = _round_up(max(margin + 3 * ratio, 8), halo_multiple)
        if not large and (side + 2 * halo) % USUAL_MULTIPLE == 0:
            halo += info.multiple  # so that the inner tiles share the edge tiles' graph
        context = [(span.start, size - span.stop) for span, size in zip(composite.area, composite.extent, strict=True)]
        return cls(height, width, side, halo, 0 if info.lean else BLEND, info.multiple, uniform, context)

    @property
    def across(self) -> int:
        """The number of tiles in a row."""
        return -(-self.width // self.side)

    def __len__(self) -> int:
        return self.across * -(-self.height // self.side)

    def _along(self, place: int, size: int, before: int, after: int) -> tuple[slice, slice, slice]:
        """A tile's core, window and kept part along one axis."""
        start, stop = place * self.side, (place + 1) * self.side
        end, farthest = min(stop + self.blend, size), size + min(after, self.halo)
        past_stride = before % self.multiple  # Windows start on the scene's strides, wherever the result starts.
        first, last = max(start - self.halo - past_stride, -before), end + self.halo
        if self.uniform:
            length = self.side + self.blend + 2 * self.halo + _round_up(past_stride, self.multiple)
            first = max(min(first, _round_up(before + farthest, self.multiple) - before - length), -before)
            last = first + length
        window = slice(before + first, before + min(last, farthest))
        return slice(start, min(stop, size)), window, slice(start - first, end - first)

    def __getitem__(self, index: int) -> Tile:
        if not 0 <= index < len(self):
            raise IndexError(index)
        row, column = divmod(index, self.across)
        down, across = (
            self._along(row, self.height, *self.context[0]),
            self._along(column, self.width, *self.context[1]),
        )
        return Tile(*zip(down, across, strict=True))

    def shares(self, index: int, result: Array | None) -> dict[int, Array]:
        """Split the kept part of a tile's result by the core that each piece belongs to, weighted for blending."""
        if result is None:
            return {}
        if not self.blend:
            return {index: result}
        ramp = (np.arange(self.blend, dtype=np.float32) + 0.5) / self.blend
        for view, core in zip((result.swapaxes(1, 2), result), self[index].core, strict=True):
            leading, trailing = view[..., : self.blend], view[..., self.side :]
            if core.start > 0:
                leading *= ramp[: leading.shape[-1]]
            trailing *= ramp[::-1][: trailing.shape[-1]]
        halves = enumerate((slice(self.side), slice(self.side, None)))
        pieces = [
            (index + down * self.across + right, result[:, rows, columns])
            for (down, rows), (right, columns) in product(halves, repeat=2)
        ]
        return {target: piece.copy() for target, piece in pieces if piece.size}

    def sources(self, index: int) -> list[int]:
        """The tiles that have a share in this one's core, in order."""
        row, column = divmod(index, self.across)
        back = (1, 0) if self.blend else (0,)
        return [index - up * self.across - left for up in back for left in back if up <= row and left <= column]

    def restart(self, done: int) -> int:
        """The first tile to compute again after `done` tiles, so that later ones get their neighbours' overlaps."""
        return max(done - self.across - 1, 0) if self.blend else done
