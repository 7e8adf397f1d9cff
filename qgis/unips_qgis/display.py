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

from .colours import Band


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
    """Gives the loaded layer its bands, and stretches each between its 2nd and 98th percentiles."""

    # QGIS does not keep the Python object alive, and without it would call the base class.
    _alive: ClassVar[list[Style]] = []

    def __init__(self, shown: list[int]) -> None:
        super().__init__()
        self.shown = shown
        self._alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        renderer = QgsMultiBandColorRenderer if len(self.shown) == 3 else QgsSingleBandGrayRenderer
        layer.setRenderer(renderer(layer.dataProvider(), *self.shown))
        layer.setContrastEnhancement(
            QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum,
            QgsRasterMinMaxOrigin.Limits.CumulativeCut,
        )
        layer.triggerRepaint()
