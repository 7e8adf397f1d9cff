"""The limits on inputs and options, and the checks that enforce them."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from unips.errors import InputError

MAX_STEPS = 1000  # The bridge's schedule has so many time points.
MAX_GUIDANCE = 100
MAX_BANDS = 512
MAX_SHARP_BANDS = 32
GROUP_BANDS = 16  # A network takes at most so many bands or components at once.
MAX_NAME_BYTES = 255  # Most file systems take no longer name.
MAX_SIDE = 500_000
MIN_RATIO, MAX_RATIO = 1.2, 32
LEARNT_RATIOS = 1.5, 8  # `nano` is trained on ratios between these two.
MIN_TILE, MAX_TILE = 32, 4096
USUAL_TILE = 384  # Larger tiles waste less work on their halo, but cost more memory.
MAX_THREADS = 1024
MIN_PEAK, MAX_PEAK = 1e-9, 1e12
MIN_GAIN, MAX_GAIN = 0.001, 0.999


def usual_tile(bands: int) -> int:
    """The side of the tiles that a scene of so many bands is cut into by default."""
    return USUAL_TILE if bands <= 32 else USUAL_TILE // 3


def largest_uncut(bands: int) -> int:
    """The side up to which such a scene is fused as one tile by default."""
    return usual_tile(bands) * 4 // 3


def check_number(name: str, value: Any, low: float, high: float, whole: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral if whole else Real) or not low <= value <= high:  # type: ignore[operator]
        kind = "whole number" if whole else "number"
        raise InputError(f"{name} must be a {kind} from {low:g} to {high:g}, not {value!r:.60}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}")


def check_switch(name: str, value: Any) -> None:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r:.60}")
