"""Labelled sheets of crops, for looking at results."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from unips.storage.atomic import write_atomically

GAP, LABEL = 6, 26


@dataclass(frozen=True)
class SheetStretch:
    """A contrast stretch. Images that are drawn with the same one can be compared by colour."""

    low: NDArray[Any]
    high: NDArray[Any]

    @classmethod
    def fit(cls, image: NDArray[Any]) -> "SheetStretch":
        low, high = np.nanpercentile(image, [1, 99], axis=(1, 2), keepdims=True)
        return cls(low, np.where(high > low, high, low + 1))

    def __call__(self, image: NDArray[Any]) -> Image.Image:
        """[3,H,W] or [1,H,W] → a picture, with missing pixels black."""
        levels = np.nan_to_num((image - self.low) / (self.high - self.low)).clip(0, 1) ** 0.7
        return Image.fromarray(
            np.broadcast_to(np.rint(255 * levels), (3, *image.shape[1:])).astype(np.uint8).transpose(1, 2, 0)
        )


def save_sheet(path: Path, rows: Sequence[Mapping[str, Image.Image]], zoom: int = 1) -> None:
    """Write rows of labelled panels as a PNG. Zooming repeats pixels, so it adds no blur of its own."""
    width, height = (zoom * max(panel.size[axis] for row in rows for panel in row.values()) for axis in (0, 1))
    sheet = Image.new("RGB", (max(map(len, rows)) * (width + GAP) - GAP, len(rows) * (height + LABEL)), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for down, row in enumerate(rows):
        for across, (label, panel) in enumerate(row.items()):
            left, top = across * (width + GAP), down * (height + LABEL)
            draw.rectangle(
                (left - GAP, top, sheet.width, top + LABEL - 1), "white"
            )  # This hides the last label's overflow.
            draw.text((left + 2, top + 4), label, "black", font)
            sheet.paste(
                panel.resize((zoom * panel.width, zoom * panel.height), Image.Resampling.NEAREST), (left, top + LABEL)
            )
    picture = io.BytesIO()
    sheet.save(picture, "PNG")
    write_atomically(path, picture.getvalue())
