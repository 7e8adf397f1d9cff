"""The array types that every package shares."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float32]
Mask = NDArray[np.bool_]
Points = NDArray[np.float64]  # positions, in pixels
Span = tuple[slice, slice]  # rows, then columns
