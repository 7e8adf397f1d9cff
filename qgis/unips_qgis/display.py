"""Showing a result in true colour."""

from __future__ import annotations

from array import array
from contextlib import suppress
from typing import Any, ClassVar

from osgeo import gdal
from qgis.core import (
    QgsContrastEnhancement,
    QgsMultiBandColorRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsSingleBandGrayRenderer,
)

from .colours import Band, LayerStretch

SAMPLE_SIDE = 500  # The sample has at most so many pixels a side.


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


def _sample(band: Any) -> list[float]:
    """A grid of the band's valid pixels, with its scale and offset applied, as QGIS draws them."""
    size = {"buf_xsize": min(band.XSize, SAMPLE_SIDE), "buf_ysize": min(band.YSize, SAMPLE_SIDE)}
    values = array("d", band.ReadRaster(buf_type=gdal.GDT_Float64, **size))
    mask = band.GetMaskBand().ReadRaster(buf_type=gdal.GDT_Byte, **size)
    scale, offset = band.GetScale() or 1, band.GetOffset() or 0
    return [value * scale + offset for value, is_valid in zip(values, mask) if is_valid]


class Style(QgsProcessingLayerPostProcessorInterface):
    """Gives the loaded layer its bands, a stretch for each, and a gamma.

    The percentiles are taken here, since QGIS 3.44's own cumulative cut gives NaN for some bands that have a scale.
    """

    # QGIS does not keep the Python object alive, and without it would call the base class.
    _alive: ClassVar[list[Style]] = []

    def __init__(self, path: str, shown: list[int]) -> None:
        super().__init__()
        dataset = gdal.Open(path)
        self.shown = shown
        self.stretches = [LayerStretch.fit(_sample(dataset.GetRasterBand(number))) for number in shown]
        self._alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        provider = layer.dataProvider()
        if len(self.shown) == 3:
            renderer = QgsMultiBandColorRenderer(provider, *self.shown)
            setters = [getattr(renderer, f"set{colour}ContrastEnhancement") for colour in ("Red", "Green", "Blue")]
        else:
            renderer = QgsSingleBandGrayRenderer(provider, *self.shown)
            setters = [renderer.setContrastEnhancement]
        for number, stretch, set_enhancement in zip(self.shown, self.stretches, setters):
            enhancement = QgsContrastEnhancement(provider.dataType(number))
            enhancement.setMinimumValue(stretch.low)
            enhancement.setMaximumValue(stretch.high)
            linear = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
            enhancement.setContrastEnhancementAlgorithm(linear)
            set_enhancement(enhancement)
        layer.setRenderer(renderer)
        layer.brightnessFilter().setGamma(self.stretches[len(self.shown) // 2].gamma)  # green's, or the only one
        layer.triggerRepaint()
