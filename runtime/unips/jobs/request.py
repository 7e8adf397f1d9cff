"""All that a user asks of a result in a file, checked before any input is opened."""

import hashlib
import json
from dataclasses import dataclass

import numpy as np

from unips.imagery.area import Area
from unips.inference.bundle import ModelInfo
from unips.jobs.formats import FileOptions
from unips.options import Options


@dataclass(frozen=True)
class Request:
    options: Options
    area: Area
    file: FileOptions

    def digest(self, info: ModelInfo) -> str:
        """A hash of the model and of the options that were given, without those that leave the pixels the same."""
        file, defaults = self.file, vars(Options())
        asked = {
            **{name: value for name, value in vars(self.options).items() if not np.array_equal(value, defaults[name])},
            "bands": self.options.band_choice(),
            "tile": None,
            "model": info.digest,
            "window": self.area.window,
            "bounds": self.area.bounds,
            "cutline": self.area.cutline_digest,
            "format": file.format.upper(),
            "dtype": file.dtype and file.dtype_name,
            "creation_options": file.chosen,
            "rgb": file.rgb,
            "stretch": file.given_stretch and str(file.given_stretch),
            "reflectance": file.reflectance,
        }
        given = {name: value for name, value in asked.items() if value is not None and value is not False}
        return hashlib.sha256(json.dumps(given, sort_keys=True, default=str).encode()).hexdigest()[:16]
