"""The inputs' tags that stay true of a result: when, where and by whom the images were taken."""

import re

from unips.imagery.selection import Selection

_KEPT = re.compile(
    r"TIFFTAG_(DATETIME|COPYRIGHT|ARTIST)"
    r"|EXIF_(GPS\w+|DateTime\w*|SubSecTime\w*|OffsetTime\w*|Copyright|Artist|Make|Model)"
    r"|ACQUISITION_TIME|SUN_(ELEVATION|AZIMUTH)|EARTH_SUN_DISTANCE"
    r"|(?i:copyright|author|creation.time)"
)


def capture_tags(selection: Selection) -> dict[str, str]:
    """The PAN's tags, and those that only the MS has. A copyright names every owner."""
    kept: dict[str, str] = {}
    for file in dict.fromkeys(band.raster.first for band in (*selection.sharp, *selection.bands)):
        for key, value in file.tags().items():
            if not _KEPT.fullmatch(key):
                continue
            if value not in kept.setdefault(key, value) and key.lower().endswith("copyright"):
                kept[key] += f"; {value}"
    return kept
