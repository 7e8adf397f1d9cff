"""Bridge posterior sampling (BPS): describing a sensor and its observation to the `guided_step` graph."""

import math

import numpy as np

from unips.arrays import Array, Mask
from unips.resampling.grids import Grids

NORM_WINDOW = 256  # the side of the image that the paper takes its norm over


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
    bands = len(excess)
    inputs = {
        "excess": excess,
        "valid": valid,
        "to_bands": to_bands,
        "from_bands": from_bands,
        "divisors": divisors,
        "guidance": np.full((1, 1, 1), weight),
        "own_norm": np.full((1, 1, 1), 0 if divisors.any() else own_norm_scale(pixels)),
    }
    for side, (downsampling, upsampling) in zip(("rows", "columns"), grids.matrices(nearest), strict=True):
        # Zeros for the padding that brings the image to the network's multiple.
        extra = (0, -downsampling.shape[2] % multiple)
        downsampling, upsampling = (
            np.pad(downsampling, ((0, 0), (0, 0), extra)),
            np.pad(upsampling, ((0, 0), extra, (0, 0))),
        )
        inputs[f"reduce_{side}"] = np.broadcast_to(downsampling, (bands, *downsampling.shape[1:]))
        inputs[f"restore_{side}"] = np.broadcast_to(upsampling, (bands, *upsampling.shape[1:]))
    return {name: np.ascontiguousarray(array[None], np.float32) for name, array in inputs.items()}


def own_norm_scale(pixels: int) -> float:
    """What scales the norm over so many `pixels` to that over the paper's 256²."""
    return NORM_WINDOW / math.sqrt(pixels)
