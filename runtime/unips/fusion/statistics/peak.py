"""The peak: the value that the paper's network takes as white. It reads both images divided by it."""

import math

# The authors train with these for 8-bit imagery, for Gaofen and CBERS, for Maxar, and for Landsat 8 and 9. The first is
# for reflectances, which they do not meet.
USUAL_PEAKS = (1.0, 255.0, 4095.0, 10_000.0, 65_535.0)
# Bright cloud and snow can have a reflectance above 1, which is no sign of 8-bit values.
HIGHEST_REFLECTANCE = 2.0


def peak_for_values(highest: float) -> float:
    """The lowest of the usual peaks that holds this value, or else the next power of 2."""
    if highest <= HIGHEST_REFLECTANCE:
        return USUAL_PEAKS[0]
    return next((peak for peak in USUAL_PEAKS if highest <= peak), 2.0 ** math.ceil(math.log2(highest)))
