"""All that a user asks of a result in a file, checked before any input is opened."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from unips.imagery.area import Area
from unips.imagery.geometry.geojson import read_polygons
from unips.inference.bundle import ModelInfo
from unips.jobs.output.stretch import Stretch
from unips.options import FileOptions, Options
from unips.options.declaring import declarations


@dataclass(frozen=True)
class FileRequest:
    """The options as they were given, and the `area` and the `stretch` that they describe."""

    options: Options
    file: FileOptions
    area: Area
    stretch: Stretch | None

    @classmethod
    def of(cls, options: Options, file: FileOptions) -> "FileRequest":
        area = Area(file.window, file.bounds, None if file.cutline is None else read_polygons(file.cutline))
        return cls(options, file, area, None if file.stretch is None else Stretch.parse(file.stretch))

    def pixel_options(self) -> dict[str, Any]:
        """Every option that changes the pixels. One that can be written in several ways is given in a standard one."""
        given, file = vars(self.options) | vars(self.file), self.file
        standard = {
            "bands": self.options.band_choice(),
            "window": self.area.window,
            "bounds": self.area.bounds,
            "cutline": self.area.cutline_digest,
            "stretch": self.stretch and str(self.stretch),
            "format": file.format.upper(),
            "dtype": None if file.dtype is None else file.dtype_name,
            "creation_options": file.chosen,
        }
        declared = declarations(Options, FileOptions)
        return {name: standard.get(name, given[name]) for name, each in declared.items() if each.changes_pixels}

    def changed_options(self) -> dict[str, Any]:
        """Those of them that do not have their default. So an option that a later release adds changes no digest."""
        declared = declarations(Options, FileOptions)
        return {k: v for k, v in self.pixel_options().items() if not np.array_equal(v, declared[k].default)}

    def digest(self, info: ModelInfo) -> str:
        """A hash of the model and of the changed options, by which a batch knows its finished results."""
        asked = self.changed_options() | {"model": info.digest}
        return hashlib.sha256(json.dumps(asked, sort_keys=True, default=str).encode()).hexdigest()[:16]
