"""Run by `qgis --code`, in QGIS's own Python: does what a user would, and records what QGIS then shows.

UNIPS_QGIS_PLAN names a JSON file, which holds the plug-in's zip, the runs to make, and where to write the record.
"""

import json
import os
import traceback
from pathlib import Path

import processing
import pyplugin_installer
from qgis.core import Qgis, QgsApplication, QgsProject, QgsRasterLayer, QgsSettings
from qgis.PyQt.QtCore import QEventLoop, QTimer
from qgis.PyQt.QtWidgets import QPlainTextEdit, QProgressBar, QPushButton, QTextEdit
from qgis.utils import iface, unloadPlugin


def wait(milliseconds):
    loop = QEventLoop()
    QTimer.singleShot(milliseconds, loop.quit)
    loop.exec()


def draw(layer):
    """Save the layer as QGIS draws it, pixel for pixel."""
    pipe = layer.pipe()
    pipe.last().block(1, layer.extent(), layer.width(), layer.height()).image().save(f"{layer.source()}.drawn.png")


def describe(layer):
    """The bands that a layer shows, the range that each is stretched over, and its gamma."""
    if layer.width() < 1000:
        draw(layer)
    renderer = layer.renderer()
    names = ("red", "green", "blue") if renderer.type() == "multibandcolor" else ()
    stretches = [getattr(renderer, f"{name}ContrastEnhancement")() for name in names] or [
        renderer.contrastEnhancement()
    ]
    limits = [[each.minimumValue(), each.maximumValue()] for each in stretches]
    return {"bands": renderer.usesBands(), "limits": limits, "gamma": layer.brightnessFilter().gamma()}


def run_in_dialog(tool, parameters, cancel=False):
    """Fill in the tool's dialog and press Run. With `cancel`, press Cancel once some tiles are done."""
    for source in (parameters.get("PAN", ""), *parameters.get("MS", [])):
        if "|" in source:  # A user adds such a layer to the project first.
            QgsProject.instance().addMapLayer(QgsRasterLayer(source, Path(source).name))
    before = set(QgsProject.instance().mapLayers())
    dialog = processing.createAlgorithmDialog(f"unips:{tool}", parameters)
    dialog.show()
    progress = []

    def on_progress(percent):
        progress.append(percent)
        if cancel and percent > 0:
            dialog.findChild(QPushButton, "buttonCancel").click()

    dialog.findChild(QProgressBar, "progressBar").valueChanged.connect(on_progress)
    dialog.runButton().click()
    while not dialog.runButton().isEnabled():
        wait(100)
    log = dialog.findChild(QTextEdit, "txtLog").toPlainText()
    dialog.close()
    added = [layer for key, layer in QgsProject.instance().mapLayers().items() if key not in before]
    loaded = [describe(layer) for layer in added if layer.source() == parameters.get("OUTPUT")]
    return {"log": log, "progress": progress, "loaded": loaded}


def follow(plan):
    record = {"version": Qgis.version()}
    pyplugin_installer.instance().installFromZipFile(plan["zip"])
    registry = QgsApplication.processingRegistry()
    record["tools"] = sorted(tool.name() for tool in registry.providerById("unips").algorithms())
    record["runs"] = {name: run_in_dialog(**run) for name, run in plan["runs"].items()}
    panels = iface.mainWindow().findChildren(QPlainTextEdit)
    record["message_log"] = "\n".join(panel.toPlainText() for panel in panels)
    unloadPlugin("unips_qgis")
    record["unloaded"] = registry.providerById("unips") is None
    return record


def main():
    plan = json.loads(Path(os.environ["UNIPS_QGIS_PLAN"]).read_text("utf-8"))
    try:
        record = follow(plan)
    except Exception:
        record = {"failure": traceback.format_exc()}
    Path(plan["record"]).write_text(json.dumps(record), "utf-8")
    QgsSettings().sync()
    os._exit(0)  # QGIS would ask whether to save the project.


QTimer.singleShot(0, main)
