"""Checking that two images' shapes can make a pair, and finding their ratio where there is no georeferencing."""

from unips.errors import InputError
from unips.limits import MAX_BANDS, MAX_RATIO, MAX_SHARP_BANDS, MAX_SIDE, MIN_RATIO


def check_sizes(pan: tuple[int, ...], ms: tuple[int, ...], names: tuple[str, str]) -> None:
    """Refuse shapes [bands, rows, columns] that no placement could make into a pair."""
    for name, shape in zip(names, (pan, ms), strict=True):
        if not all(shape):
            raise InputError(f"{name} is empty: its shape is {shape}")
        if max(shape[1:]) > MAX_SIDE:
            raise InputError(f"{name} is {shape[2]}×{shape[1]} pixels, and the limit is {MAX_SIDE:,} a side")
    check_band_counts(pan[0], ms[0], names)


def check_band_counts(pan: int, ms: int, names: tuple[str, str]) -> None:
    if pan > MAX_SHARP_BANDS:
        hint = ". It comes first, so are they swapped?" if ms < pan else ""
        raise InputError(f"{names[0]} has {pan} bands, and the limit for the sharp image is {MAX_SHARP_BANDS}{hint}")
    if ms > MAX_BANDS:
        raise InputError(f"{names[1]} has {ms} bands, and the limit is {MAX_BANDS}: pick some with bands")


def check_ratio(low: float, high: float, names: tuple[str, str]) -> None:
    """Refuse a pair whose lower or higher resolution ratio is out of range."""
    if high < 1 / MIN_RATIO:
        raise InputError(f"{names[0]} is coarser than {names[1]}: the PAN comes first, so are they swapped?")
    if low >= MIN_RATIO and high <= MAX_RATIO:
        return
    ratio, hint = low if low < MIN_RATIO else high, ""
    if ratio < MIN_RATIO:
        hint = (
            ". If the MS was resampled to the PAN's grid, give it at its native resolution, or average it back to that"
        )
    raise InputError(
        f"the pixels of {names[1]} are {ratio:.3g} times as wide as those of {names[0]}, "
        f"and the ratio must be from {MIN_RATIO} to {MAX_RATIO}{hint}"
    )


def ratios_by_shape(pan: tuple[int, ...], ms: tuple[int, ...], names: tuple[str, str]) -> tuple[float, float]:
    """The resolution ratios, down and across, of two shapes [rows, columns] that cover the same ground."""
    sizes = list(zip(pan, ms, strict=True))
    down, across = (fine / coarse for fine, coarse in sizes)
    check_ratio(min(down, across), max(down, across), names)
    whole = round((down + across) / 2)
    if all(abs(fine - whole * coarse) < whole for fine, coarse in sizes):  # only a part of a pixel is left over
        return whole, whole
    if abs(down - across) > max(down, across) * sum(1 / coarse for coarse in ms):
        raise InputError(
            f"{names[0]} ({pan[1]}×{pan[0]}) and {names[1]} ({ms[1]}×{ms[0]}) have different proportions, and no "
            "georeferencing to place one on the other: crop them to the same ground, or georeference both"
        )
    return down, across
