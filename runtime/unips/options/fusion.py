"""The options of fusion, which are checked once, when they are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

from unips.errors import InputError
from unips.limits import (
    MAX_GAIN,
    MAX_GUIDANCE,
    MAX_PEAK,
    MAX_SIDE,
    MAX_STEPS,
    MAX_TILE,
    MIN_GAIN,
    MIN_PEAK,
    MIN_TILE,
    check_choice,
    check_number,
    check_switch,
)
from unips.options.declaring import items_of, option, parsed

SERVER_TIMEOUT = 600.0  # A server has so many seconds for one tile.
ALIGNMENTS = ("auto", "pan", "none")
STATISTICS = ("scene", "window")
MAPPINGS = ("cayley", "softmax")  # The first is the paper's, and the second is that of its authors' public code.
MAPPING_HELP = "the mapping of the paper's network (default: softmax for its authors' checkpoints, and else cayley)"

# Each MS band's MTF gain at Nyquist, as in the pansharpening toolbox of Vivone et al.
SENSORS: dict[str, tuple[float, ...]] = {
    "quickbird": (0.34, 0.32, 0.30, 0.22),
    "ikonos": (0.26, 0.28, 0.29, 0.28),
    "geoeye-1": (0.23,),
    "worldview-2": (0.35,) * 7 + (0.27,),
    "worldview-3": (0.325, 0.355, 0.360, 0.350, 0.365, 0.360, 0.335, 0.315),
    "worldview-4": (0.23,),
    "generic": (0.30,),
}
_SHORT_NAMES = {"qb": "quickbird", "ge1": "geoeye-1", "wv2": "worldview-2", "wv3": "worldview-3", "wv4": "worldview-4"}

_fusion = partial(option, section="fusion", changes_pixels=True, served=True)


def _sensor(name: Any) -> str:
    """The key in `SENSORS` for any spelling of a sensor's name."""
    spellings = {known.replace("-", ""): known for known in SENSORS} | _SHORT_NAMES
    known = spellings.get("".join(filter(str.isalnum, str(name))).lower(), name)
    check_choice("sensor", known, SENSORS)
    return known


def refuse_with_fast(**given: bool) -> None:
    """Raise an error if any of these options, which all need the network, was given."""
    if names := [name for name, is_given in given.items() if is_given]:
        raise InputError(f"fast runs no neural network, so it cannot go with {' or '.join(names)}: give only one")


@dataclass(frozen=True)
class Options:
    """How to sharpen one scene. None leaves the choice to the model or the scene; docs/sharpening.md has the rest."""

    steps: int | None = _fusion(None, "sampling steps (default: the model's own)", type=int, metavar="N")
    guidance: float = _fusion(
        0.0, "how strongly each step is pulled towards the inputs (default: 0, off)", type=float, metavar="ETA"
    )
    align: str = _fusion(
        "auto",
        "co-registration: auto moves the PAN onto the MS, and pan does the reverse (default: auto)",
        choices=ALIGNMENTS,
    )
    sensor: str | None = _fusion(None, f"take the MS's MTF from a table: {', '.join(SENSORS)}", metavar="NAME")
    mtf: float | Sequence[float] | str | None = _fusion(
        None, "the MS's MTF gain at Nyquist, for all bands or for each (default: measured)", metavar="GAIN[,...]"
    )
    nodata: float | str | None = _fusion(
        None, "the value of missing pixels, or 'none' (default: tags, or zero fill)", metavar="VALUE"
    )
    bands: Sequence[int | str] | str | None = _fusion(
        None,
        "pick and order the MS's bands, by position from 1, by name, as a range such as 2-5, or all",
        served=False,
        metavar="BAND[,...]",
    )
    # Tiles join with no seam, whatever their size. A stopped run's journal holds its own.
    tile: int | None = _fusion(
        None,
        "the tiles' width and height (default: 384)",
        changes_pixels=False,
        served=False,
        type=int,
        metavar="PIXELS",
    )
    reuse: bool = _fusion(False, "use one prediction for the first half of the steps: faster, not exact")
    consistent: bool = _fusion(False, "make the result downsample to the MS exactly, noise included")
    fast: bool = _fusion(False, "classical detail injection, with no neural network")
    peak: float | None = _fusion(
        None, "white, for the paper's network (default: from the product or data)", type=float, metavar="VALUE"
    )
    statistics: str = _fusion(
        "scene",
        "measure the whole scene, so that any part and any bands of it agree, or only the window and bands that were "
        "asked for, which reads less (default: scene)",
        served=False,
        choices=STATISTICS,
    )

    def __post_init__(self) -> None:
        if self.steps is not None:
            check_number("steps", self.steps, 1, MAX_STEPS, whole=True)
        if self.tile is not None:
            check_number("tile", self.tile, MIN_TILE, MAX_TILE, whole=True)
        check_number("guidance", self.guidance, 0, MAX_GUIDANCE)
        if self.peak is not None:
            check_number("peak", self.peak, MIN_PEAK, MAX_PEAK)
        check_switch("reuse", self.reuse)
        check_switch("consistent", self.consistent)
        check_switch("fast", self.fast)
        if self.fast:
            refuse_with_fast(
                steps=self.steps is not None, guidance=bool(self.guidance), reuse=self.reuse, peak=bool(self.peak)
            )
        if self.reuse and self.guidance:
            raise InputError("reuse skips steps, and guidance needs them all: give only one")
        check_choice("align", self.align, ALIGNMENTS)
        check_choice("statistics", self.statistics, STATISTICS)
        if self.sensor is not None and self.mtf is not None:
            raise InputError("sensor and mtf both set the blur: give only one")
        self._gains()
        self.fill_value()
        for band in self.band_choice() or ():
            if not isinstance(band, str):
                check_number("bands", band, 1, MAX_SIDE, whole=True)
        if self.bands is not None and not self.band_choice():
            raise InputError("bands must name at least one band")

    @property
    def states_blur(self) -> bool:
        """Whether the user gave the MTF gains. Otherwise they are measured, and the defaults are only a fallback."""
        return self.mtf is not None or self.sensor is not None

    def _gains(self) -> tuple[float, ...]:
        """The MTF gains of `mtf` or of `sensor`, before they are matched to any bands."""
        if self.mtf is None:
            return SENSORS[_sensor("generic" if self.sensor is None else self.sensor)]
        gains = [parsed(item, float) for item in items_of(self.mtf)]
        for gain in gains:
            check_number("mtf", gain, MIN_GAIN, MAX_GAIN)
        return tuple(map(float, gains))

    def gains(self, count: int, chosen: Sequence[int], read: Sequence[int]) -> tuple[float, ...]:
        """One MTF gain, or one for each band that is `read` among the image's `count`.

        The user may give one for each of the `chosen` bands alone. The others then take their mean.
        """
        gains = self._gains()
        if len(gains) == 1:
            return gains
        if self.mtf is not None and len(gains) == len(chosen):
            given = dict(zip(chosen, gains, strict=True))
            return tuple(given.get(band, sum(gains) / len(gains)) for band in read)
        if len(gains) == count:
            return tuple(gains[band] for band in read)
        source = f"sensor {self.sensor}" if self.mtf is None else "mtf"
        raise InputError(
            f"{source} has {len(gains)} gains and the MS has {count} bands: give mtf one gain, or one for each band"
        )

    def band_choice(self) -> tuple[int | str, ...] | None:
        """The wanted bands as numbers from 1 or as names."""
        return None if self.bands is None else tuple(parsed(item, int) for item in items_of(self.bands))

    def reads_all_bands(self, model_allows: bool) -> bool:
        """Whether the bands that were not chosen are fused too, so that the choice changes no pixel."""
        return model_allows and self.statistics == "scene"

    def fill_value(self) -> float | None:
        """The user's nodata value. It is NaN for 'none', and None if the images' own tags are to be used."""
        if self.nodata is None:
            return None
        value = math.nan if str(self.nodata).lower() == "none" else parsed(self.nodata, float)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"nodata must be a number or 'none', not {self.nodata!r:.60}")
        return float(value)
