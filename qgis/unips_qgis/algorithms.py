"""The three tools in the Processing Toolbox."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsApplication,
    QgsCoordinateReferenceSystem,
    QgsProcessing,
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputString,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from . import colours, command, display, environment
from .command import Listener, plain_text, split_bands
from .errors import Cancelled, PluginError

PYTHON_SETTING = "UNIPS_PYTHON"
FOLDER = QgsProcessingParameterFile.Behavior.Folder
Parameters = dict[str, Any]


def _environment_folder() -> Path:
    return Path(QgsApplication.qgisSettingsDirPath(), "unips", "environment").absolute()


def _unips_python() -> Path:
    """The Python that has unips: the one in the settings, or else the one that was set up."""
    python = Path(ProcessingConfig.getSetting(PYTHON_SETTING) or environment.python_in(_environment_folder()))
    if not os.path.isfile(python):
        raise PluginError(f"there is no {python}: run 'Set up unips', under unips in the Processing Toolbox")
    return python


def _listener(feedback: Any) -> Listener:
    """Report to Processing. A step's title is given only once, because Processing also logs it."""
    titles = set()

    def on_step(title: str, percent: float) -> None:
        if title not in titles:
            titles.add(title)
            feedback.setProgressText(title)
        feedback.setProgress(percent)

    return Listener(
        on_note=lambda text: feedback.pushInfo(plain_text(text)),
        on_warning=lambda text: feedback.pushWarning(plain_text(text)),
        on_step=on_step,
        is_cancelled=feedback.isCanceled,
    )


class Tool(QgsProcessingAlgorithm):
    """An algorithm whose failures reach the user as plain text, with no traceback."""

    NAME: str
    TITLE: str
    HELP: str

    def name(self) -> str:
        return self.NAME

    def displayName(self) -> str:
        return self.TITLE

    def shortHelpString(self) -> str:
        return self.HELP

    def createInstance(self) -> Tool:
        return type(self)()

    def one_of(self, names: list[str], what: str, parameters: Parameters, context: Any) -> str:
        """The value of whichever of these parameters is filled in. No widget takes both a file and a folder."""
        values = [value for name in names if (value := self.parameterAsString(parameters, name, context).strip())]
        if len(values) != 1:
            raise QgsProcessingException(f"give {what}, and only one of them")
        return values[0].strip('"')  # Windows' "Copy as path" adds quotes.

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        """Do the work, and return the outputs."""
        raise NotImplementedError

    def processAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> Parameters:
        try:
            return self.execute(parameters, context, _listener(feedback))
        except Cancelled:
            message = "Cancelled, and nothing was written"
        except (PluginError, OSError) as error:
            message = str(error)
        raise QgsProcessingException(plain_text(message))


class SetUp(Tool):
    NAME, TITLE = "setup", "Set up unips"
    HELP = (
        "Installs unips in a Python environment of its own, in your QGIS profile. Run it again to upgrade.\n"
        "Give one source of unips: a wheel, the folder of its source code, or a git URL.\n"
        "pip downloads the libraries that unips needs from PyPI, or from the index that you have configured."
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        add = self.addParameter
        add(QgsProcessingParameterFile("WHEEL", "Wheel of unips", optional=True, fileFilter="Wheels (*.whl)"))
        add(QgsProcessingParameterFile("FOLDER", "Or its source folder", FOLDER, optional=True))
        add(QgsProcessingParameterString("URL", "Or its git URL", optional=True))
        add(QgsProcessingParameterFile("PYTHON", "Python 3.11 or later, if not found", optional=True))
        self.addOutput(QgsProcessingOutputString("UNIPS_PYTHON", "The Python that has unips"))

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        source = self.one_of(["WHEEL", "FOLDER", "URL"], "a wheel, a folder or a git URL", parameters, context)
        wanted = environment.requirement(source)
        base = environment.find_python(self.parameterAsFile(parameters, "PYTHON", context), listener.is_cancelled)
        listener.on_note(f"Using {base}")
        folder = _environment_folder()
        python = environment.install(wanted, base, folder, listener.on_step, listener.on_note, listener.is_cancelled)
        if other := ProcessingConfig.getSetting(PYTHON_SETTING):
            listener.on_warning(f"{other} is still used. Clear it under Options, Processing, Providers, unips")
        return {"UNIPS_PYTHON": str(python)}


class Sharpen(Tool):
    """What the two ways to give the inputs share. Each sets `inputs` in `prepareAlgorithm`."""

    OPTIONS_HELP = (
        "Bands picks and orders the result's bands, by name or number: red,green,blue or 3,2,1.\n"
        "The extent may be in any CRS. Try a small one first.\n"
        "Fast runs no network: it is classical detail injection, after the same co-registration.\n"
        "The result is shown in true colour. If the MS does not say which bands those are, give Bands to show."
    )
    inputs: list[str]
    likely_colours: Sequence[int] = ()  # the MS's red, green and blue, in case the result does not say

    def add_inputs(self) -> None:
        raise NotImplementedError

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        raise NotImplementedError

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_inputs()
        add = self.addParameter
        add(QgsProcessingParameterString("BANDS", "Bands, such as red,green,blue", optional=True))
        add(QgsProcessingParameterExtent("EXTENT", "Extent", optional=True))
        add(QgsProcessingParameterBoolean("FAST", "Fast: classical fusion, with no network", defaultValue=False))
        add(QgsProcessingParameterString("SHOW", "Bands to show as red, green and blue, such as 3,2,1", optional=True))
        add(QgsProcessingParameterRasterDestination("OUTPUT", "Sharpened"))

    def _bounds(self, parameters: Parameters, context: Any, python: Path, listener: Listener) -> list[float] | None:
        """The extent in the PAN's CRS, if one was given."""
        if not parameters.get("EXTENT"):
            return None
        extent = self.parameterAsExtent(parameters, "EXTENT", context, self.pan_crs(python, listener))
        return [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()]

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        python = _unips_python()
        picked = split_bands(self.parameterAsString(parameters, "BANDS", context))
        shown = colours.parse_shown(split_bands(self.parameterAsString(parameters, "SHOW", context)))
        bounds = self._bounds(parameters, context, python, listener)
        out = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        fast = self.parameterAsBoolean(parameters, "FAST", context)
        command.sharpen(python, self.inputs, out, listener, picked, bounds, fast)

        if context.willLoadLayerOnCompletion(out):
            bands = display.read_bands(out)
            if shown and max(shown) > len(bands):
                listener.on_warning(f"band {max(shown)} cannot be shown, since the result has only {len(bands)}")
                shown = []
            if not shown:
                shown, warning = colours.choose_shown(bands, picked, self.likely_colours)
                if warning:
                    listener.on_warning(warning)
            context.layerToLoadOnCompletionDetails(out).setPostProcessor(display.Style(out, shown))
        return {"OUTPUT": out}


class SharpenProduct(Sharpen):
    NAME, TITLE = "sharpenproduct", "Pansharpen a product"
    HELP = (
        "Sharpens a Landsat, Sentinel-2, Maxar, Airbus, KOMPSAT or Gaofen product, or a STAC item. "
        "Choose its zip or tar, its index file (MTL, MTD, IMD, DIM), or its folder.\n" + Sharpen.OPTIONS_HELP
    )

    def add_inputs(self) -> None:
        self.addParameter(QgsProcessingParameterFile("PRODUCT", "Product's archive or index file", optional=True))
        self.addParameter(QgsProcessingParameterFile("FOLDER", "Or its folder", FOLDER, optional=True))

    def prepareAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> bool:
        self.inputs = [self.one_of(["PRODUCT", "FOLDER"], "the product's file or its folder", parameters, context)]
        return True

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        crs = QgsCoordinateReferenceSystem(command.product_crs(python, self.inputs[0], listener.is_cancelled))
        if not crs.isValid():
            raise PluginError(f"QGIS does not know the CRS of {self.inputs[0]}: leave the extent empty")
        return crs


class SharpenLayers(Sharpen):
    NAME, TITLE = "sharpenlayers", "Pansharpen layers"
    HELP = (
        "Fuses a sharp panchromatic layer (PAN) with a coarse multispectral one (MS). "
        "The MS is one layer, or one for each band.\n" + Sharpen.OPTIONS_HELP
    )

    def add_inputs(self) -> None:
        self.addParameter(QgsProcessingParameterRasterLayer("PAN", "Panchromatic layer"))
        rasters = QgsProcessing.SourceType.TypeRaster
        self.addParameter(QgsProcessingParameterMultipleLayers("MS", "Multispectral layer, or one per band", rasters))

    def prepareAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> bool:
        """Read what is needed of the layers here, since they belong to the main thread."""
        pan = self.parameterAsRasterLayer(parameters, "PAN", context)
        ms = self.parameterAsLayerList(parameters, "MS", context)
        if pan is None or not ms:
            raise QgsProcessingException("give a panchromatic layer, and at least one multispectral layer")
        for layer in (pan, *ms):
            if layer.providerType() != "gdal":
                raise QgsProcessingException(plain_text(f"{layer.name()} is not a raster file: export it as one first"))
        self.inputs = [layer.source() for layer in (pan, *ms)]
        self.likely_colours = colours.guess_colours(sum(layer.bandCount() for layer in ms), self.inputs[1:])
        self.crs = pan.crs()
        return True

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        return self.crs
