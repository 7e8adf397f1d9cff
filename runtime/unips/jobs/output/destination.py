"""Refusing an output's name that is probably an input's.

If OUT is forgotten, the last band's file stands in its place, and --overwrite would destroy it.
"""

from contextlib import closing
from pathlib import Path

from unips.errors import InputError, OutputError
from unips.imagery.files.pair import Pair
from unips.imagery.files.rasters import on_one_grid
from unips.imagery.files.reader import RasterFile
from unips.imagery.geometry.frame import Frame
from unips.imagery.geometry.placement import relate
from unips.storage.atomic import check_destination


def _foreign_frame(path: Path) -> Frame | None:
    """The frame of the image in this file. None if it holds no image, or one that unips wrote."""
    try:
        with closing(RasterFile(path)) as file:
            return None if "UNIPS_VERSION" in file.dataset.tags() else Frame.of(file.dataset)
    except InputError:
        return None


def _could_be_ms(frame: Frame, pair: Pair) -> bool:
    """Whether the frame is that of an MS input, or is coarser than the PAN and covers some of the same ground."""
    if any(on_one_grid(frame, band.raster.frame) for band in pair.selection.bands):
        return True
    pan = pair.selection.sharp[0].raster.frame
    if not ((pan.transform and frame.transform) or (pan.rpcs and frame.rpcs)):
        return False
    try:
        relate(pan, frame, ("the PAN", "the output"))
    except InputError:
        return False
    return True


def check_output(out: Path, pair: Pair, overwrite: bool) -> None:
    """As `check_destination`, and also refuse to replace what looks like another band of the inputs."""
    check_destination(out, pair.selection.paths, overwrite=True)
    if out.is_file() and (frame := _foreign_frame(out)) and _could_be_ms(frame, pair):
        raise OutputError(
            f"{out} looks like another band of the inputs, so it will not be replaced. Was OUT left off? "
            "If it really is the output, delete it first"
        )
    check_destination(out, [], overwrite)
