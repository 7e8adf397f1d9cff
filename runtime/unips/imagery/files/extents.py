"""Asking GDAL which parts of a file are stored at all, without reading a pixel."""

import logging
import math
from xml.etree.ElementTree import Element

import numpy as np
import rasterio
from defusedxml import ElementTree
from rasterio.enums import Interleaving
from rasterio.io import DatasetReader

from unips.arrays import Points
from unips.host.gdal_log import gdal_messages


def whole_box(dataset: DatasetReader) -> Points:
    return np.array([[0, 0, dataset.width, dataset.height]], float)


def _stored_blocks(dataset: DatasetReader) -> Points:
    """A sparse GeoTIFF has no offset for a block that was never written."""
    height, width = dataset.block_shapes[0]
    stored = np.zeros((math.ceil(dataset.height / height), math.ceil(dataset.width / width)), bool)
    with gdal_messages(logging.INFO) as problems, rasterio.Env():
        for band in dataset.indexes if dataset.interleaving == Interleaving.band else [1]:
            for row, blocks in enumerate(stored):
                names = (f"BLOCK_OFFSET_{column}_{row}" for column in range(len(blocks)))
                blocks |= [dataset.get_tag_item(name, "TIFF", band) is not None for name in names]
            if stored.all():
                return whole_box(dataset)
    if problems:  # An offset that cannot be read looks like an absent one.
        return whole_box(dataset)
    rows, columns = np.nonzero(stored)
    return np.column_stack([columns * width, rows * height, (columns + 1) * width, (rows + 1) * height]).astype(float)


def _destination(source: Element) -> list[float] | None:
    rectangle = source.find("DstRect")
    if rectangle is None:
        return None
    left, top, width, height = (float(rectangle.get(name, -1)) for name in ("xOff", "yOff", "xSize", "ySize"))
    return [left, top, left + width, top + height] if min(width, height) > 0 else None


def _placed_sources(dataset: DatasetReader) -> Points:
    """A mosaic's VRT says where each source goes. One that warps or computes its pixels could have them anywhere."""
    root = ElementTree.fromstring(dataset.tags(ns="xml:VRT")["xml:VRT"])
    bands = root.findall("VRTRasterBand")
    boxes = [_destination(child) for band in bands for child in band if child.tag.endswith("Source")]
    if not boxes or None in boxes or any(element.get("subClass") for element in (root, *bands)):
        return whole_box(dataset)
    return np.unique(np.array(boxes), axis=0)


def stored_boxes(dataset: DatasetReader) -> Points:
    """Boxes [N,4] of left, top, right and bottom. Outside them, each band has only its one default value."""
    if dataset.driver == "GTiff":
        return _stored_blocks(dataset)
    return _placed_sources(dataset) if dataset.driver == "VRT" else whole_box(dataset)
