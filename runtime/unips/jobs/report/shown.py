"""The stretch that a picture of some of the result's bands would get, for a viewer that draws the result itself."""

from dataclasses import asdict
from typing import Any

from unips.errors import EmptyError, warn
from unips.imagery.labels import TRUE_COLOUR, find_true_colour
from unips.imagery.scene import Composite
from unips.jobs.output.rendering import Rendering
from unips.options import FileOptions


def shown_stretches(file: FileOptions, rendering: Rendering, composite: Composite) -> list[dict[str, Any]]:
    """An entry of the report for each choice of bands in `show`. One that has no valid pixel is left out."""
    count, true_colour = len(rendering.labels), find_true_colour(rendering.labels)
    automatic = true_colour or ([0, 1, 2] if count >= len(TRUE_COLOUR) else [0, 0, 0])
    entries: list[dict[str, Any]] = []
    for numbers in file.shown_bands():
        indices = [number - 1 for number in numbers] or automatic
        if max(indices) >= count:
            warn(f"band {max(numbers)} cannot be shown, since the result has only {count}")
            indices = automatic
        bands = [index + 1 for index in indices]
        if any(entry["bands"] == bands for entry in entries):
            continue
        try:
            stretch = rendering.stretch_of(indices, composite)
        except EmptyError:
            warn(f"bands {','.join(map(str, bands))} cannot be shown, since no pixel is valid in all three")
        else:
            entries.append({"bands": bands, "true_colour": indices == true_colour, **asdict(stretch)})
    return entries
