"""The memory that a request takes in all the server's processes together, from its shapes alone.

Each factor is a little above the highest that was measured on the native CPU back end.
"""

import math

from unips.fusion.statistics.first_pass import SAMPLED_PIXELS, SAMPLED_VALUES
from unips.fusion.statistics.mosaic import MOSAIC
from unips.inference.bundle import PAPER, ModelInfo
from unips.limits import GROUP_BANDS, largest_uncut

COPIES = 4  # A tensor is in Triton's front end, in its ensemble, and in the shared memory of two models.
# The first pass needs so many bytes for each pixel of the PAN, and for each value of the MS, that it samples.
FIRST_PASS_PIXEL, FIRST_PASS_VALUE = 24, 60
TILE_VALUE = 16  # Fusion needs so many bytes for each value of a tile's result.
# The network needs so many bytes for each pixel of a tile, by whether it is lean and whether it is guided.
NETWORK_PIXEL = {(True, False): 150, (True, True): 700, (False, False): 2200, (False, True): 5600}
BAND_KINDS = 3  # A model that takes any bands fuses at most so many groups of them.


def tile_bytes(pixels: int, bands: int, guided: bool, info: ModelInfo) -> int:
    """What it takes to fuse so many pixels at once. A request keeps this while it waits between its steps."""
    return pixels * (TILE_VALUE * bands + NETWORK_PIXEL[info.lean, guided])


def request_bytes(
    pan: tuple[int, ...], ms: tuple[int, ...], itemsize: int, guided: bool, info: ModelInfo, tiles: int
) -> int:
    """For a PAN [N,1,H,W] and an MS [N,B,h,w], of which so many `tiles` are fused at once."""
    (batch, bands), pixels, values = ms[:2], math.prod(pan[2:]), math.prod(ms[1:])
    tile = min(pixels, largest_uncut(bands) ** 2)
    mosaic = 4 * (1 + min(bands, GROUP_BANDS)) * max(MOSAIC**2, tile if info.family == PAPER else 0)
    tensors = batch * (itemsize * (pixels + values + pixels * bands) + mosaic)
    # The images of a batch are worked on one at a time.
    mosaics = mosaic * (BAND_KINDS if info.takes_any_bands else math.ceil(bands / GROUP_BANDS))
    first_pass = FIRST_PASS_PIXEL * min(pixels, SAMPLED_PIXELS) + FIRST_PASS_VALUE * min(values, SAMPLED_VALUES)
    fusion = 4 * pixels * bands + tile_bytes(min(pixels, tiles * tile), bands, guided, info)
    return COPIES * tensors + max(first_pass + mosaics, fusion)
