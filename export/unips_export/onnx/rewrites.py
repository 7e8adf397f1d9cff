"""Exact rewrites of the UNet's weights. Each is worked out once, at export, in float64."""

from copy import deepcopy

import numpy as np
import torch
from torch import Tensor, nn

from unips_export.onnx.ops import Weights
from unips_model.bridge import POINTS
from unips_model.layers import HEADS, LinearAttention
from unips_model.unet import InfiniteUNet


def array(tensor: Tensor) -> Weights:
    """A tensor as a float64 NumPy array."""
    return tensor.detach().double().numpy()


def weights(layer: nn.Module) -> tuple[Weights, Weights | None]:
    """A convolution's or a linear layer's weight and bias."""
    assert isinstance(layer, nn.Conv2d | nn.Linear | nn.GroupNorm | nn.LayerNorm)
    return array(layer.weight), None if layer.bias is None else array(layer.bias)


def onnx_cell_order(unet: InfiniteUNet) -> InfiniteUNet:
    """A copy whose unshuffled images are ordered by place in the cell first, as ONNX has it, not by channel.

    A Gather in the graph would cost a pass over the image, and OpenVINO 2026.5 wrongly drops that one.
    """
    config, copy = unet.config, deepcopy(unet).requires_grad_(False)
    cells, latent = config.unshuffle**2, config.latent

    def reorder(layer: nn.Module, axis: int, *channels: int) -> None:
        weight = layer.get_parameter("weight")
        parts = weight.split([count * cells for count in channels], axis)
        swapped = [
            part.unflatten(axis, (-1, cells)).transpose(axis, axis + 1).flatten(axis, axis + 1) for part in parts
        ]
        weight.copy_(torch.cat(swapped, axis))

    if config.lean:
        reorder(copy.stem, 1, latent, latent, 2, latent)
        reorder(copy.out, 0, *((latent, latent, 1) if config.injects else (latent,)))
        for stage in (*copy.encoder, *copy.decoder):
            reorder(stage.get_submodule("pan.0"), 1, 2)
    return copy


def split_inputs(weight: Weights, *widths: int) -> list[Weights]:
    """A convolution of concatenated images is the sum of one convolution for each.

    So the parts that read z_T and the PAN leave the loop, and nothing is ever copied to concatenate it.
    The last part takes the channels that `widths` leave.
    """
    return np.split(weight, np.cumsum(widths), axis=1)


def stem_from_offset(unet: InfiniteUNet) -> tuple[Weights, Weights]:
    """The first convolution's weights for z_t − z_T, and for z_T with the conditioning.

    The offset starts at zero and stays small, so half precision loses none of it to the size of z_T.
    """
    latent = unet.config.latent * unet.config.unshuffle**2
    state, fixed, conditioning = split_inputs(weights(unet.stem)[0], latent, latent)
    return state, np.concatenate([fixed if unet.config.lean else fixed + state, conditioning], 1)


def narrow_stem(unet: InfiniteUNet) -> Weights:
    """The first convolution composed with the last, to carry the state in D channels and not C.

    The bridge's update and both convolutions are linear, so the update can act on the last features.
    """
    return np.einsum("ochw,cd->odhw", stem_from_offset(unet)[0], weights(unet.out)[0][..., 0, 0])


def fold_attention(attention: LinearAttention) -> Weights:
    """The value and output projections as one [D,D] matrix for each head, applied to the small context."""
    value, out = weights(attention.value)[0][..., 0, 0], weights(attention.out)[0][..., 0, 0]
    width = len(out)
    return np.einsum("hvi,ohv->hio", value.reshape(HEADS, -1, width), out.reshape(width, HEADS, -1))


def time_table(unet: InfiniteUNet) -> Weights:
    """The embedding of every time, [1000,width]. Half precision could not even hold the time itself."""
    return array(unet.embed_time(torch.arange(POINTS, dtype=unet.out.weight.dtype)))
