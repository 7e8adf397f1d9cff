"""Exact rewrites of the UNet's weights. Each is worked out once, at export, in float64."""

from copy import deepcopy

import numpy as np
import torch
from torch import nn

from unips_export.onnx.weights import Weights, array, split_inputs, weights
from unips_model.bridge import POINTS
from unips_model.nano.unet import InfiniteUNet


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


def time_table(unet: InfiniteUNet) -> Weights:
    """The embedding of every time, [1000,width]."""
    return array(unet.embed_time(torch.arange(POINTS, dtype=unet.out.weight.dtype)))
