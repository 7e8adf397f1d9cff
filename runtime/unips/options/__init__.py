"""What a user can ask: of fusion, and of a result in a file."""

from unips.options.file import DTYPES, FORMATS, FileOptions
from unips.options.fusion import MAPPING_HELP, MAPPINGS, SENSORS, SERVER_TIMEOUT, Options, refuse_with_fast

__all__ = [
    "DTYPES",
    "FORMATS",
    "MAPPINGS",
    "MAPPING_HELP",
    "SENSORS",
    "SERVER_TIMEOUT",
    "FileOptions",
    "Options",
    "refuse_with_fast",
]
