"""What the served models `unips` and `unips_uint16` accept."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from unips.errors import InputError
from unips.limits import check_switch
from unips.options import Options
from unips.options.declaring import declarations, parsed
from unips.serving.settings import flag_values

_OPTIONS = {name: each for name, each in declarations(Options).items() if each.served}
_OWN_SWITCHES = "strict", "report"
PARAMETERS = (*_OPTIONS, *_OWN_SWITCHES)
MAX_BATCH = 8
MAX_PIXELS = 4096**2  # A batch's PANs may have so many pixels in all.
MAX_MESSAGE = 512 << 20  # A request's tensors may have so many bytes, and so may its answer's.
_SWITCHES = {"true": True, "1": True, "false": False, "0": False}


@dataclass(frozen=True)
class Parameters:
    options: Options
    strict: bool = False  # The first warning is an error.
    report: bool = False  # The answer has the output REPORT.


def _switch(name: str, value: Any) -> bool:
    value = _SWITCHES.get(value.lower(), value) if isinstance(value, str) else value
    check_switch(name, value)
    return bool(value)


def parse_parameters(text: str, headers: Sequence[re.Pattern[str]] = ()) -> Parameters:
    """What a request's parameters ask for, from the JSON that Triton gives.

    Triton adds the request's own headers to them, as text, if their names match one of the patterns in `headers`.
    """
    try:
        given = json.loads(text)
    except ValueError:  # JSON has no way to write these
        raise InputError("a parameter is NaN or infinite: guidance, mtf and peak must be finite numbers") from None
    options, switches = dict[str, Any](), dict[str, bool]()
    for name, value in given.items():
        if name in _OWN_SWITCHES:
            switches[name] = _switch(name, value)
        elif name in _OPTIONS and _OPTIONS[name].default is False:
            options[name] = _switch(name, value)
        elif name in _OPTIONS:  # Older clients can send no floats, so numbers may come as text.
            options[name] = parsed(value, _OPTIONS[name].for_argparse.get("type", str))
        elif not (isinstance(value, str) and any(pattern.search(name) for pattern in headers)):
            raise InputError(f"unknown parameter {name!r:.60}: the parameters are {', '.join(PARAMETERS)}")
    return Parameters(Options(**options), **switches)


def forwarded_headers(command: Sequence[str]) -> list[re.Pattern[str]]:
    """The patterns of the headers that a `tritonserver` with this command line turns into parameters."""
    patterns = []
    for service in ("http", "grpc"):
        for pattern in flag_values(command, f"--{service}-header-forward-pattern"):
            try:
                patterns.append(re.compile(pattern, re.IGNORECASE))
            except re.error:  # Triton's dialect has forms that Python's lacks, so any name may be a header's.
                patterns.append(re.compile(""))
    return patterns


def uint16_nodata(options: Options) -> int | None:
    """The `nodata` parameter, once a UINT16 answer is known to be able to hold it."""
    value = options.fill_value()
    if value is None or math.isnan(value):
        return None
    if not 0 <= value <= np.iinfo(np.uint16).max or value != int(value):
        raise InputError(f"nodata must be a whole number from 0 to 65535 for UINT16 images, not {value:g}")
    return int(value)


def check_shapes(pan: tuple[int, ...], ms: tuple[int, ...], itemsize: int) -> None:
    """PAN [N,1,H,W] and MS [N,B,h,w]. Triton itself has checked their ranks and types."""
    if pan[0] != ms[0]:
        raise InputError(f"PAN has a batch of {pan[0]} and MS one of {ms[0]}")
    pixels = math.prod(pan)
    if pixels > MAX_PIXELS:
        raise InputError(f"PAN has {pixels:,} pixels, and the limit is {MAX_PIXELS:,}: use unips sharpen --server")
    size = itemsize * max(pixels + math.prod(ms), pixels * ms[1])
    if size > MAX_MESSAGE:
        raise InputError(
            f"the request or its answer is {size >> 20} MB, and the limit on a message is {MAX_MESSAGE >> 20} MB"
        )
