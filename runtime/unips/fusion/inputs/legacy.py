"""The repair of colour for a model that learnt version 1 or 2 of the inputs."""

import numpy as np

from unips.arrays import Array
from unips.fusion.inputs.repair import COLOUR
from unips.fusion.statistics.optics import Agreement
from unips.resampling.filters import blur


def colour_error(components: Array, pan: Array, gains: Array, agreement: Agreement, trust: Array | float) -> Array:
    """One share, everywhere, of the components' finest detail that the PAN does not confirm."""
    stack = np.concatenate([components, pan])
    finest = stack - blur(stack, COLOUR)
    return np.float32(agreement.damping) * trust * (finest[:-1] - gains * finest[-1])
