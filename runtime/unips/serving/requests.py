"""What the served models `unips` and `unips_uint16` accept."""

import json
import math

import numpy as np

from unips.errors import InputError
from unips.options import Options
from unips.options.declaring import declarations, parsed

PARAMETERS = {name: each for name, each in declarations(Options).items() if each.served}
MAX_BATCH = 8
MAX_PIXELS = 4096**2  # A batch's PANs may have so many pixels in all.
MAX_MESSAGE = 512 << 20  # A request's tensors may have so many bytes, and so may its answer's.
_SWITCHES = {"true": True, "1": True, "false": False, "0": False}


def parse_parameters(text: str) -> Options:
    """The options that a request's parameters ask for, from the JSON that Triton gives."""
    try:
        given = json.loads(text)
    except ValueError:  # JSON has no way to write these
        raise InputError("a parameter is NaN or infinite: guidance, mtf and peak must be finite numbers") from None
    if unknown := [name for name in given if name not in PARAMETERS]:
        raise InputError(f"unknown parameter {unknown[0]!r:.60}: the parameters are {', '.join(PARAMETERS)}")
    # Older clients can send no floats, so numbers may come as text.
    for name, value in given.items():
        if isinstance(value, str) and PARAMETERS[name].default is False:
            given[name] = _SWITCHES.get(value.lower(), value)
        else:
            given[name] = parsed(value, PARAMETERS[name].for_argparse.get("type", str))
    return Options(**given)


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
