"""The picture of a scene that MiT sees. Every caller builds it here, since another sample can flip an expert."""

from collections.abc import Callable, Sequence

import numpy as np

from unips.arrays import Array, Mask
from unips.inference.bundle import PATCH

MOSAIC = 256
_ACROSS = MOSAIC // PATCH


def build_mosaic(valid: Sequence[Mask], read: Callable[[int], Array]) -> Array:
    """[B,256,256] from windows spread over a scene. `read(i)` gives window i as [B,H,W], and `valid[i]` its mask."""
    if len(valid) == 1 and max(valid[0].shape) <= MOSAIC:
        return _reflected(read(0), MOSAIC)
    shares = {
        (index, top, left): mask[top : top + PATCH, left : left + PATCH].sum()
        for index, mask in enumerate(valid)
        for top in range(0, mask.shape[0], PATCH)
        for left in range(0, mask.shape[1], PATCH)
    }
    fullest = max(shares.values())
    places = [place for place, share in shares.items() if share == fullest]
    patches, current = [], -1
    for slot in range(_ACROSS**2):
        index, top, left = places[slot * len(places) // _ACROSS**2]
        if index != current:
            current, window = index, read(index)
        patches.append(_reflected(window[:, top : top + PATCH, left : left + PATCH], PATCH))
    return np.block([patches[start : start + _ACROSS] for start in range(0, len(patches), _ACROSS)])


def _reflected(image: Array, side: int) -> Array:
    """[B,h,w] mirrored out to a square of this `side`."""
    return np.pad(image, ((0, 0), (0, side - image.shape[1]), (0, side - image.shape[2])), "symmetric")
