"""The plug-in, and its entry in the Processing Toolbox and in Processing's options."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from .algorithms import PYTHON_SETTING, SetUp, SharpenLayers, SharpenProduct

# Each is GDAL's name for a format, and a suffix. The first is the default.
OUTPUT_FORMATS = [("GTiff", "tif"), ("GTiff", "tiff"), ("JP2OpenJPEG", "jp2"), ("HFA", "img")]


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "unips"

    def name(self) -> str:
        return "unips"

    def load(self) -> bool:
        title = "Python that has unips (empty: the one from 'Set up unips')"
        setting = Setting(self.name(), PYTHON_SETTING, title, "", valuetype=Setting.FILE)
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(setting)
        setting.read()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(PYTHON_SETTING)

    def loadAlgorithms(self) -> None:
        for tool in (SharpenProduct, SharpenLayers, SetUp):
            self.addAlgorithm(tool())

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        """QGIS 3 calls this."""
        return [suffix for _, suffix in OUTPUT_FORMATS]

    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[tuple[str, str]]:
        """QGIS 4 calls only this, and without it would offer every format that GDAL writes."""
        return OUTPUT_FORMATS


class Plugin:
    """QGIS's desktop calls `initGui`, and `qgis_process` calls `initProcessing`."""

    provider = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
