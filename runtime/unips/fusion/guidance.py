"""Bridge posterior sampling (BPS): describing a sensor and its observation to the `guided_step` graph."""

import math

import numpy as np

from unips.arrays import Array, Mask
from unips.resampling.grids import Grids

NORM_WINDOW = 256  # The paper takes its norm over an image of this side.


def guidance_inputs(
    weight: float,
    grids: Grids,
    multiple: int,
    *,
    excess: Array,
    valid: Mask,
    to_bands: Array,
    from_bands: Array,
    divisors: Array,
    pixels: int,
    nearest: bool = False,
) -> dict[str, Array]:
    """The inputs for one image, each with a batch axis of 1.

    `excess` [B,h,w] is the upsampled MS, downsampled again, minus the MS; `valid` is where that counts.
    `to_bands` [C,B] and `from_bands` [B,C] go between the latent and the sensor's own bands, whose blur differs.
    `divisors` [steps] are the scene's. Zeros ask for the image's own ‖r‖, scaled from its `pixels` to 256².
    With `nearest`, ↑ repeats each pixel.
    """
    # Zeros pad the image to the network's multiple, and the MS to the most pixels that can lie under that. So tiles of
    # one size have inputs of one shape, wherever they fall on the MS's grid, and an engine compiles for them once.
    bands, axes = len(excess), (grids.rows, grids.columns)
    beyond_pan = [-axis.fine % multiple for axis in axes]
    beyond_ms = [
        max(math.ceil((axis.fine + extra) / axis.ratio) + 1 - axis.coarse, 0)
        for axis, extra in zip(axes, beyond_pan, strict=True)
    ]
    ms_padding = (0, 0), (0, beyond_ms[0]), (0, beyond_ms[1])
    inputs = {
        "excess": np.pad(excess, ms_padding),
        "valid": np.pad(valid, ms_padding),
        "to_bands": to_bands,
        "from_bands": from_bands,
        "divisors": divisors,
        "guidance": np.full((1, 1, 1), weight),
        "own_norm": np.full((1, 1, 1), 0 if divisors.any() else own_norm_scale(pixels)),
    }
    sides = zip(("rows", "columns"), grids.matrices(nearest), beyond_pan, beyond_ms, strict=True)
    for side, (downsampling, upsampling), fine, coarse in sides:
        downsampling = np.pad(downsampling, ((0, 0), (0, coarse), (0, fine)))
        upsampling = np.pad(upsampling, ((0, 0), (0, fine), (0, coarse)))
        inputs[f"reduce_{side}"] = np.broadcast_to(downsampling, (bands, *downsampling.shape[1:]))
        inputs[f"restore_{side}"] = np.broadcast_to(upsampling, (bands, *upsampling.shape[1:]))
    return {name: np.ascontiguousarray(array[None], np.float32) for name, array in inputs.items()}


def own_norm_scale(pixels: int) -> float:
    """What scales the norm over so many `pixels` to that over the paper's 256²."""
    return NORM_WINDOW / math.sqrt(pixels)
