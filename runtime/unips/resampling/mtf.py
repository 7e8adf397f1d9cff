"""A sensor's blur, as a Gaussian with a given MTF gain at the Nyquist frequency."""

import math

DEFAULT_MTF = 0.3


def mtf_sigma(ratio: float, mtf: float) -> float:
    """The sigma of the Gaussian whose gain is `mtf` at the Nyquist frequency of a grid `ratio` times coarser."""
    return ratio / math.pi * math.sqrt(-2 * math.log(mtf))


def mtf_gain(sigma: float) -> float:
    """The gain at Nyquist of a Gaussian of `sigma` MS pixels."""
    return math.exp(-0.5 * (math.pi * sigma) ** 2)
