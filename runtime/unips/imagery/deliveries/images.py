"""Opening a product's image: a mosaic of its pieces, with the metadata's labels and georeferencing."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from unips.errors import InputError
from unips.imagery.deliveries.product import Image
from unips.imagery.files.rasters import Band, Raster
from unips.imagery.files.reader import RasterFile
from unips.imagery.geometry.frame import Frame
from unips.limits import MAX_SIDE


def _corners(image: Image, frames: list[Frame]) -> list[tuple[int, int]]:
    """Each piece's first row and column: as stated, else by the files' georeferencing, else by a regular grid."""
    stated = [piece.corner for piece in image.pieces if piece.corner]
    if len(set(stated)) == len(frames):
        return stated
    places = [frame.transform for frame in frames if frame.transform and not frame.rounded]
    if len(set(places)) == len(frames) > 1 and not image.in_sensor_geometry:
        corners = np.rint([(~places[0] * place * (0, 0))[::-1] for place in places]).astype(int)
        return [(top, left) for top, left in (corners - corners.min(0)).tolist()]
    down, across = np.max([frame.shape for frame in frames], 0).tolist()
    down, across = down - image.overlap[0], across - image.overlap[1]
    return [(piece.cell[0] * down, piece.cell[1] * across) for piece in image.pieces]


def _raster(image: Image, files: list[RasterFile]) -> Raster:
    """Mosaic the open files. The metadata's RPCs override theirs, and their CRS and transform override its."""
    frames, pieces = [Frame.of(file.dataset) for file in files], []
    for file, frame, (top, left) in zip(files, frames, _corners(image, frames), strict=True):
        if not (0 <= top < MAX_SIDE and 0 <= left < MAX_SIDE):
            raise InputError(f"the product's metadata is damaged: it puts {file.name} outside the image")
        pieces.append((file, (slice(top, top + frame.height), slice(left, left + frame.width))))
    height, width = (max(span[axis].stop for _, span in pieces) for axis in (0, 1))
    top, left = (side.start for side in pieces[0][1])
    own = frames[0].crop(slice(-top, height - top), slice(-left, width - left))
    frame = replace(
        own, rpcs=image.rpcs or own.rpcs, crs=own.crs or image.crs, transform=own.transform or image.transform
    )
    if image.in_sensor_geometry:
        frame = replace(frame, crs=None, transform=None, gcps=[] if frame.rpcs else frame.gcps)
    return Raster(frame, pieces)


def open_image(image: Image, stack: ExitStack) -> list[Band]:
    """Open the image's bands. The files stay open until the `stack` closes."""
    image = replace(image, pieces=sorted(image.pieces, key=lambda piece: (piece.corner or (0, 0), piece.cell)))
    files = [stack.enter_context(closing(RasterFile(p.location, p.name, delivered=True))) for p in image.pieces]
    for file in files:
        if file.dataset.count != len(image.labels):
            raise InputError(
                f"{file.name} has {file.dataset.count} bands, and the product's metadata lists {len(image.labels)}"
            )
    raster, bands = _raster(image, files), []
    for label, (index, own) in zip(image.labels, files[0].labels().items(), strict=True):
        if own.nodata is not None:
            label = replace(label, nodata=own.nodata)
        if label.unit is None and label.scale == 1:
            label = replace(label, scale=own.scale, offset=own.offset, unit=own.unit)
        bands.append(Band(raster, index, replace(label, bits=label.bits or own.bits)))
    return bands
