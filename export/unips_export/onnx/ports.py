"""The graphs' inputs and outputs: their dims, and the doc string that each carries in its file."""

from unips.inference.bundle import NANO, PAPER
from unips_export.onnx.writer import Dims, Value

Context = dict[str, Value]
SCALAR: Dims = ["batch", 1, 1, 1]

CONTEXT = "Fixed for a tile. `condition` gives it, and each step takes it unchanged."
_SHARED = {
    "mapping": "T, from the bands to the latent. `mit` pads it with zeros to 16 bands. Cut it back for the others.",
    "inverse": "T*, from the latent to the bands. It is padded and taken as `mapping` is.",
    "state": "z_t − z_T. It is zeros for the first step, and then the last step's `next_state`.",
    "next_state": "z_s − z_T, at the time that the step ends.",
    "time": "t, from 0 to 999.",
    "keep": "Σ_s / Σ_t, or 0 where Σ_t is 0. It multiplies the state.",
    "weight": "Θ_s − Θ_t · keep. It multiplies ẑ_0 − z_T.",
    "change": "What to add to `ms` to get the result.",
    "to_bands": "The matrix that takes a change in the latent to the change in the sensor's bands.",
    "from_bands": "The matrix that takes a change in the sensor's bands to the change in the latent.",
    "reduce_rows": "↓ along the rows, as a matrix for each band: the sensor's blur and sampling.",
    "reduce_columns": "↓ along the columns.",
    "restore_rows": "↑ along the rows, as a matrix for each band.",
    "restore_columns": "↑ along the columns.",
    "excess": "The upsampled MS, downsampled again, minus the MS.",
    "valid": "1 where the MS was observed, and 0 elsewhere.",
    "guidance": "The weight of BPS's gradient.",
    "divisor": "The gradient of ½‖r‖² is divided by divisor + own_norm · ‖r‖. The paper has 0 here.",
    "own_norm": "See `divisor`. The paper has 1 here.",
    "norm": "‖r‖, the norm of BPS's residual before the step.",
}
DOC_STRINGS = {
    PAPER: _SHARED
    | {
        "mosaic": "The PAN and then `ms`, for the image or a sample of it. Its sides divide by 32, up to 1024.",
        "ms": "x↑: the MS with each pixel repeated to the PAN's grid, clipped to the peak and divided by it.",
        "pan": "The PAN, clipped to the peak and divided by it.",
    },
    NANO: _SHARED
    | {
        "mosaic": "A sample of the upsampled MS, in normalised components.",
        "ms": "The upsampled MS, as `unips.fusion.inputs.network_inputs` prepares it.",
        "pan": "The PAN's two images, from the same place.",
        "gains": "The classical injection's gain for each band, from the same place.",
        "optics": "Five figures that describe the sensor, from the same place.",
    },
}


def image(channels: int | str, downscale: int = 1) -> Dims:
    """The dims of an image `downscale` times smaller than the tile. Engines' profiles read these names."""
    suffix = f"_{downscale}" if downscale > 1 else ""
    return ["batch", channels, f"height{suffix}", f"width{suffix}"]
