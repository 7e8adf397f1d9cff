"""Showing a result in true colour."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, ClassVar

from osgeo import gdal
from qgis.core import (
    QgsContrastEnhancement,
    QgsMultiBandColorRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterMinMaxOrigin,
    QgsSingleBandGrayRenderer,
)

from .colours import Band, choose_gamma

SAMPLE_PIXELS = 250_000  # as many as QGIS takes for its own stretch


def read_bands(path: str) -> list[Band]:
    """What a file says of each of its bands."""
    dataset = gdal.Open(path)
    bands = []
    for number in range(1, dataset.RasterCount + 1):
        band, wavelength = dataset.GetRasterBand(number), None
        with suppress(TypeError, ValueError):
            wavelength = float(band.GetMetadataItem("CENTRAL_WAVELENGTH_UM", "IMAGERY"))
        role = gdal.GetColorInterpretationName(band.GetColorInterpretation())
        bands.append(Band(band.GetDescription(), wavelength, role))
    return bands


class Style(QgsProcessingLayerPostProcessorInterface):
    """Gives the loaded layer its bands, stretches each between its 2nd and 98th percentiles, and sets a gamma."""

    # QGIS does not keep the Python object alive, and without it would call the base class.
    _alive: ClassVar[list[Style]] = []

    def __init__(self, shown: list[int]) -> None:
        super().__init__()
        self.shown = shown
        self._alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        provider = layer.dataProvider()
        renderer = QgsMultiBandColorRenderer if len(self.shown) == 3 else QgsSingleBandGrayRenderer
        layer.setRenderer(renderer(provider, *self.shown))
        layer.setContrastEnhancement(
            QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum,
            QgsRasterMinMaxOrigin.Limits.CumulativeCut,
        )
        middle_band = self.shown[len(self.shown) // 2]
        low, median = provider.cumulativeCut(middle_band, 0.02, 0.5, layer.extent(), SAMPLE_PIXELS)
        _, high = provider.cumulativeCut(middle_band, 0.02, 0.98, layer.extent(), SAMPLE_PIXELS)
        layer.brightnessFilter().setGamma(choose_gamma(low, median, high))
        layer.triggerRepaint()
