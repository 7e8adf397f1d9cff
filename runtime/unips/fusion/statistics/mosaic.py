"""The picture of a scene that MiT sees. Every caller builds it here, since another sample can flip an expert."""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from unips.arrays import Array, Mask, Span
from unips.inference.bundle import PATCH

MOSAIC = 256
_ACROSS = MOSAIC // PATCH


def part_of(image: Array) -> Callable[[Span], Array]:
    return lambda span: image[:, *span]


def _valid_counts(mask: Mask) -> dict[tuple[int, int], int]:
    """How many valid pixels each patch has, by its top and left."""
    tops, lefts = (range(0, size, PATCH) for size in mask.shape)
    counts = np.add.reduceat(np.add.reduceat(mask.view(np.uint8), tops, 0, np.uint8), lefts, 1, np.intp)
    return dict(zip(product(tops, lefts), counts.ravel().tolist(), strict=True))


def build_mosaic(valid: Sequence[Mask], read: Callable[[int], Callable[[Span], Array]]) -> Array:
    """[B,256,256] from windows spread over a scene. `read(i)` gives parts of window i, and `valid[i]` is its mask."""
    if len(valid) == 1 and max(valid[0].shape) <= MOSAIC:
        return _reflected(read(0)(np.s_[:, :]), MOSAIC)
    shares = {(index, *at): count for index, mask in enumerate(valid) for at, count in _valid_counts(mask).items()}
    fullest = max(shares.values())
    places = [place for place, share in shares.items() if share == fullest]
    patches, current = [], -1
    for slot in range(_ACROSS**2):
        index, top, left = places[slot * len(places) // _ACROSS**2]
        if index != current:
            current, window = index, read(index)
        patches.append(_reflected(window(np.s_[top : top + PATCH, left : left + PATCH]), PATCH))
    return np.block([patches[start : start + _ACROSS] for start in range(0, len(patches), _ACROSS)])


def _reflected(image: Array, side: int) -> Array:
    """[B,h,w] mirrored out to a square of this `side`."""
    if image.shape[1:] == (side, side):
        return image
    return np.pad(image, ((0, 0), (0, side - image.shape[1]), (0, side - image.shape[2])), "symmetric")
