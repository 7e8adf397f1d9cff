"""The three tools in the Processing Toolbox."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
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
    QgsProcessingParameterDefinition,
    QgsProcessingParameterExtent,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from . import colours, command, display, environment, sizes
from .command import Listener, Request, plain_text, split_bands
from .errors import Cancelled, PluginError
from .flags import split_flags
from .layers import Raster, write_outline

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


def _advanced(parameter: Any) -> Any:
    parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Turn a failure into the one kind that Processing shows with no traceback."""
    try:
        yield
    except Cancelled:
        raise QgsProcessingException("Cancelled, and nothing was replaced") from None
    except (PluginError, OSError) as error:
        raise QgsProcessingException(plain_text(str(error))) from None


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

    def filled_in(self, names: list[str], parameters: Parameters, context: Any) -> list[str]:
        """The values that these parameters have, without the quotes that Windows' "Copy as path" adds."""
        values = [self.parameterAsString(parameters, name, context).strip() for name in names]
        return [value.strip('"') for value in values if value]

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        """Do the work, and return the outputs."""
        raise NotImplementedError

    def processAlgorithm(self, parameters: Parameters, context: Any, feedback: Any) -> Parameters:
        with _plain_errors():
            return self.execute(parameters, context, _listener(feedback))


class SetUp(Tool):
    NAME, TITLE = "setup", "Set up unips"
    HELP = (
        "Installs the unips that came with this plug-in, in a Python environment of its own in your QGIS profile. "
        "There is nothing to fill in. Run it again after you upgrade the plug-in.\n"
        f"{sizes.SUMMARY}\n"
        "pip downloads the libraries that unips needs from PyPI, or from the index that you have configured.\n"
        "For another release of unips, give one source under the advanced parameters."
    )

    def initAlgorithm(self, configuration: Any = None) -> None:
        for source in (
            QgsProcessingParameterFile("WHEEL", "Another wheel of unips", optional=True, fileFilter="Wheels (*.whl)"),
            QgsProcessingParameterFile("FOLDER", "Or its source folder", FOLDER, optional=True),
            QgsProcessingParameterString("URL", "Or its git URL", optional=True),
        ):
            self.addParameter(_advanced(source))
        self.addParameter(QgsProcessingParameterFile("PYTHON", "Python 3.11 or later, if not found", optional=True))
        self.addOutput(QgsProcessingOutputString("UNIPS_PYTHON", "The Python that has unips"))

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        sources = self.filled_in(["WHEEL", "FOLDER", "URL"], parameters, context)
        if len(sources) > 1:
            raise PluginError("give only one of a wheel, a folder and a git URL")
        wanted = environment.requirement(sources[0]) if sources else None
        base = environment.find_python(self.parameterAsFile(parameters, "PYTHON", context), listener.is_cancelled)
        listener.on_note(f"Using {base}")
        if wanted:
            python = environment.install(wanted, base, _environment_folder(), listener)
        else:
            python = environment.install_packaged(base, _environment_folder(), listener)
        if other := ProcessingConfig.getSetting(PYTHON_SETTING):
            listener.on_warning(f"{other} is still used. Clear it under Options, Processing, Providers, unips")
        return {"UNIPS_PYTHON": str(python)}


class Sharpen(Tool):
    """What the two ways to give the inputs share. Each sets `inputs` in `prepareAlgorithm`."""

    OPTIONS_HELP = (
        "Bands picks and orders the result's bands, by name or number: red,green,blue or 3,2,1.\n"
        "The extent and the outline may be in any CRS. Try a small one first.\n"
        "Fast runs no network: it is classical detail injection, after the same co-registration.\n"
        "Reflectance needs the calibration in a product's metadata.\n"
        "The result is shown in true colour. If the MS does not say which bands those are, give Bands to show.\n"
        "Further flags are those of the command unips sharpen, such as --consistent --dtype float32."
    )
    inputs: list[Raster]

    def add_inputs(self) -> None:
        raise NotImplementedError

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        raise NotImplementedError

    def likely_colours(self, picked: Sequence[str]) -> list[int]:
        """A guess at the result's red, green and blue, in case its bands do not say."""
        return []

    def initAlgorithm(self, configuration: Any = None) -> None:
        self.add_inputs()
        add, polygons = self.addParameter, [QgsProcessing.SourceType.TypeVectorPolygon]
        add(QgsProcessingParameterString("BANDS", "Bands, such as red,green,blue", optional=True))
        add(QgsProcessingParameterExtent("EXTENT", "Extent", optional=True))
        add(QgsProcessingParameterFeatureSource("OUTLINE", "Outline to crop and mask to", polygons, optional=True))
        add(QgsProcessingParameterBoolean("FAST", "Fast: classical fusion, with no network", defaultValue=False))
        add(QgsProcessingParameterBoolean("REFLECTANCE", "Top-of-atmosphere reflectance", defaultValue=False))
        add(QgsProcessingParameterString("SHOW", "Bands to show as red, green and blue, such as 3,2,1", optional=True))
        add(_advanced(QgsProcessingParameterString("EXTRA", "Further flags of unips sharpen", optional=True)))
        add(QgsProcessingParameterRasterDestination("OUTPUT", "Sharpened"))

    def _bounds(self, parameters: Parameters, context: Any, python: Path, listener: Listener) -> list[float] | None:
        """The extent in the PAN's CRS, if one was given."""
        if not parameters.get("EXTENT"):
            return None
        extent = self.parameterAsExtent(parameters, "EXTENT", context, self.pan_crs(python, listener))
        return [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()]

    def _with_files(self, request: Request, parameters: Parameters, context: Any, scratch: Path) -> Request:
        """Add the outline, and a VRT in place of each input that has open options. Both are written in `scratch`."""
        inputs, cutline, names = list(request.inputs), None, {}
        for index, raster in enumerate(self.inputs):
            if raster.open_options:
                path = scratch / str(index) / f"{Path(raster.location.partition('?')[0]).stem.replace(':', '_')}.vrt"
                path.parent.mkdir()
                raster.write_vrt(path)
                inputs[index], names[str(path)] = str(path), raster.location.partition("?")[0]
        if (outline := self.parameterAsSource(parameters, "OUTLINE", context)) is not None:
            cutline = str(scratch / "outline.geojson")
            write_outline(outline, Path(cutline), context.transformContext())
            names[cutline] = outline.sourceName()
        return replace(request, inputs=inputs, cutline=cutline, names=names)

    def execute(self, parameters: Parameters, context: Any, listener: Listener) -> Parameters:
        python = _unips_python()
        picked = split_bands(self.parameterAsString(parameters, "BANDS", context))
        asked = colours.parse_shown(split_bands(self.parameterAsString(parameters, "SHOW", context)))
        out = self.parameterAsOutputLayer(parameters, "OUTPUT", context)
        is_drawn = context.willLoadLayerOnCompletion(out)
        request = Request(
            [raster.location for raster in self.inputs],
            out,
            bands=picked,
            flags=split_flags(self.parameterAsString(parameters, "EXTRA", context)),
            bounds=self._bounds(parameters, context, python, listener),
            fast=self.parameterAsBoolean(parameters, "FAST", context),
            reflectance=self.parameterAsBoolean(parameters, "REFLECTANCE", context),
            show=colours.choices(asked, self.likely_colours(picked)) if is_drawn else (),
        )
        with tempfile.TemporaryDirectory(prefix="unips-") as scratch:
            command.sharpen(python, self._with_files(request, parameters, context, Path(scratch)), listener)

        if is_drawn:
            report, is_labelled = display.read_result(out)
            if report.get("shown"):
                stretch, warning = colours.choose_stretch(report, asked, is_labelled)
                if warning:
                    listener.on_warning(warning)
                context.layerToLoadOnCompletionDetails(out).setPostProcessor(display.Style(stretch))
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
        products = self.filled_in(["PRODUCT", "FOLDER"], parameters, context)  # No widget takes a file or a folder.
        if len(products) != 1:
            raise QgsProcessingException("give the product's file or its folder, and only one of them")
        self.inputs = [Raster(products[0])]
        return True

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        product = self.inputs[0].location
        crs = QgsCoordinateReferenceSystem(command.product_crs(python, product, listener.is_cancelled))
        if not crs.isValid():
            raise PluginError(f"QGIS does not know the CRS of {product}: leave the extent empty")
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
        with _plain_errors():
            self.inputs = [Raster.of(layer) for layer in (pan, *ms)]
        self.band_count = sum(layer.bandCount() for layer in ms)
        self.crs = pan.crs()
        return True

    def pan_crs(self, python: Path, listener: Listener) -> Any:
        return self.crs

    def likely_colours(self, picked: Sequence[str]) -> list[int]:
        guess = colours.guess_colours(self.band_count, [raster.location for raster in self.inputs[1:]])
        return colours.after_picking(guess, picked, self.band_count)
