"""A layer's weights as float64 arrays, in which every exact rewrite is worked out."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, nn

Weights = NDArray[np.float64]


def array(tensor: Tensor) -> Weights:
    """A tensor as a float64 NumPy array."""
    return tensor.detach().double().numpy()


def weights(layer: nn.Module) -> tuple[Weights, Weights | None]:
    """A convolution's or a linear layer's weight and bias."""
    assert isinstance(layer, nn.Conv2d | nn.Linear | nn.GroupNorm | nn.LayerNorm)
    return array(layer.weight), None if layer.bias is None else array(layer.bias)


def split_inputs(weight: Weights, *widths: int) -> list[Weights]:
    """A convolution of concatenated images is the sum of one convolution for each.

    So the parts that read z_T and the PAN leave the loop, and nothing is ever copied to concatenate it.
    The last part takes the channels that `widths` leave.
    """
    return np.split(weight, np.cumsum(widths), axis=1)
