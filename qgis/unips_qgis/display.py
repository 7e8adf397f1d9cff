"""Drawing a result as `unips sharpen --rgb` would."""

from __future__ import annotations

import json
from typing import Any, ClassVar

from osgeo import gdal
from qgis.core import (
    QgsContrastEnhancement,
    QgsMultiBandColorRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsSingleBandGrayRenderer,
)

from .colours import COLOURS, Stretch
from .errors import PluginError


def read_result(path: str) -> tuple[dict[str, Any], bool]:
    """A result's report, and whether any of its bands states its colour, by name or by wavelength."""
    dataset = gdal.Open(path)
    if dataset is None:
        raise PluginError(f"{path} was written, but QGIS cannot open it: {gdal.GetLastErrorMsg()}")
    bands = [dataset.GetRasterBand(number + 1) for number in range(dataset.RasterCount)]
    is_labelled = any(band.GetDescription().lower() in COLOURS or band.GetMetadataItem("wavelength") for band in bands)
    return json.loads(dataset.GetMetadataItem("UNIPS_REPORT") or "{}"), is_labelled


class Style(QgsProcessingLayerPostProcessorInterface):
    """Gives the loaded layer its bands, their limits, and a gamma."""

    # QGIS does not keep the Python object alive, and without it would call the base class.
    _alive: ClassVar[list[Style]] = []

    def __init__(self, stretch: Stretch) -> None:
        super().__init__()
        self.stretch = stretch
        self._alive.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        provider, bands = layer.dataProvider(), self.stretch.bands
        if len(set(bands)) > 1:
            renderer = QgsMultiBandColorRenderer(provider, *bands)
            setters = [getattr(renderer, f"set{colour.title()}ContrastEnhancement") for colour in COLOURS]
        else:
            renderer = QgsSingleBandGrayRenderer(provider, bands[0])
            setters = [renderer.setContrastEnhancement]
        for number, (black, white), set_enhancement in zip(bands, self.stretch.limits, setters):
            enhancement = QgsContrastEnhancement(provider.dataType(number))
            enhancement.setMinimumValue(black)
            enhancement.setMaximumValue(white)
            linear = QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
            enhancement.setContrastEnhancementAlgorithm(linear)
            set_enhancement(enhancement)
        layer.setRenderer(renderer)
        layer.brightnessFilter().setGamma(self.stretch.gamma)
        layer.triggerRepaint()
