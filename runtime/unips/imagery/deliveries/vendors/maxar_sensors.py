"""What Maxar publishes about each of its satellites, and leaves out of an order's metadata.

Band edges are from its data sheets. Gains, offsets and solar irradiances (Thuillier 2003) are from its absolute
radiometric calibration, release 2018v0, and from Legion's radiometric parameters of October 2025, as EOReader 0.24
lists them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from unips.imagery.labels import Label
from unips.options import SENSORS

NAMES = {"P": "pan", "C": "coastal", "B": "blue", "G": "green", "Y": "yellow", "R": "red", "N": "nir", "N2": "nir09"}
NAMES |= {"RE": "rededge", "RE1": "rededge1", "RE2": "rededge2"}
PEAK = 10_000


class Adjustment(NamedTuple):
    """Radiance is gain × count × absCalFactor / effectiveBandwidth + offset."""

    gain: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Satellite:
    """Each tuple has an entry for each band in `edges`, or is empty if Maxar publishes none."""

    name: str
    edges: dict[str, tuple[int, int]]  # in nanometres, by the band's letter, in the order of `options.SENSORS`
    irradiances: tuple[float, ...] = ()  # W/(m2 um)
    gains: tuple[float, ...] = ()
    offsets: tuple[float, ...] = ()  # W/(m2 sr um)

    def _entry(self, values: tuple[float, ...], band: str) -> float | None:
        return dict(zip(self.edges, values, strict=False)).get(band)

    def adjustment(self, band: str) -> Adjustment:
        return Adjustment(self._entry(self.gains, band) or 1.0, self._entry(self.offsets, band) or 0.0)

    def label(self, band: str, has_two_nirs: bool = False) -> Label:
        """The name, wavelength, solar irradiance and MTF gain of the band that has this letter."""
        name = "nir08" if band == "N" and has_two_nirs else NAMES.get(band, band.lower())
        label = Label(name, f"BAND_{band}", nodata=0, peak=PEAK, solar_irradiance=self._entry(self.irradiances, band))
        if band not in self.edges:
            return label
        mtf = SENSORS.get(self.name.lower(), ())
        mtf = mtf * len(self.edges) if len(mtf) == 1 else mtf
        return replace(label, mtf=self._entry(mtf, band)).spanning(*self.edges[band])


_VISIBLE = {"C": (400, 450), "B": (450, 510), "G": (510, 580), "Y": (585, 625), "R": (630, 690)}
_WORLDVIEW = _VISIBLE | {"RE": (705, 745), "N": (770, 895), "N2": (860, 1040)}
_LEGION = _VISIBLE | {"RE1": (695, 715), "RE2": (730, 750), "N": (770, 895)}
_GEOEYE = {"B": (450, 510), "G": (510, 580), "R": (655, 690), "N": (780, 920)}
_LEGION_IRRADIANCES = {
    "LG01": (1756.81, 2020.76, 1877.81, 1750.53, 1551.61, 1413.87, 1298.43, 1047.56),
    "LG02": (1748.18, 2021.50, 1878.49, 1745.87, 1552.11, 1411.14, 1292.68, 1050.00),
    "LG03": (1718.27, 2018.54, 1881.41, 1742.25, 1555.48, 1402.39, 1289.07, 1048.38),
    "LG04": (1717.93, 2018.63, 1881.47, 1742.44, 1555.65, 1402.63, 1289.28, 1048.57),
    "LG05": (1750.88, 2016.17, 1882.63, 1752.00, 1550.10, 1394.52, 1284.20, 1042.52),
    "LG06": (1735.67, 2018.04, 1881.07, 1740.18, 1554.65, 1399.35, 1289.08, 1046.85),
}
SATELLITES = {
    "QB02": Satellite(
        "QuickBird",
        {"B": (450, 520), "G": (520, 600), "R": (630, 690), "N": (760, 900)},
        irradiances=(1949.59, 1823.64, 1553.78, 1102.85),
        gains=(1.105, 1.071, 1.060, 1.020),
        offsets=(-2.820, -3.338, -2.954, -4.722),
    ),
    "GE01": Satellite(
        "GeoEye-1", _GEOEYE, irradiances=(1993.18, 1828.83, 1491.49, 1022.58), gains=(1.041, 0.972, 0.979, 0.951)
    ),
    "WV02": Satellite(
        "WorldView-2",
        _WORLDVIEW,
        irradiances=(1773.81, 2007.27, 1829.62, 1701.85, 1538.85, 1346.09, 1053.21, 856.599),
        gains=(1.203, 1.002, 0.953, 0.946, 0.955, 0.980, 0.966, 1.010),
        offsets=(-11.839, -9.835, -7.218, -5.675, -5.046, -6.114, -5.096, -4.059),
    ),
    "WV03": Satellite(
        "WorldView-3",
        _WORLDVIEW,
        irradiances=(1757.89, 2004.61, 1830.18, 1712.07, 1535.33, 1348.08, 1055.94, 858.77),
        gains=(0.938, 0.946, 0.958, 0.979, 0.969, 1.027, 0.977, 1.007),
        offsets=(-13.099, -9.409, -7.771, -5.489, -4.579, -5.552, -6.508, -3.699),
    ),
    "WV04": Satellite("WorldView-4", _GEOEYE, irradiances=(2009.45, 1831.88, 1492.12, 937.8)),
}


def satellite_of(identifier: str) -> Satellite:
    """The satellite that has this satId, such as WV03 or LG01. An unknown one has no `edges`."""
    identifier = identifier.upper()
    if identifier.startswith("LG"):
        return Satellite("WorldView Legion", _LEGION, _LEGION_IRRADIANCES.get(identifier, ()))
    return SATELLITES.get(identifier) or Satellite(f"Maxar {identifier}".strip(), {})
