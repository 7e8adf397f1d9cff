"""Exact rewrites of the UNet's weights. Each is worked out once, at export, in float64."""

from copy import deepcopy
from typing import Any

import torch
from torch import nn

from unips_export.onnx.weights import Weights, array, split_inputs, weights
from unips_model.bridge import POINTS
from unips_model.nano.unet import InfiniteUNet


def reorder_cells(places: int, layer: nn.Module, axis: int, *channels: int) -> None:
    """Order a weight's `axis` by place in the cell first. It holds unshuffled images of so many `channels` each."""
    weight = layer.get_parameter("weight")
    parts = weight.split([count * places for count in channels], axis)
    swapped = [part.unflatten(axis, (-1, places)).transpose(axis, axis + 1).flatten(axis, axis + 1) for part in parts]
    weight.copy_(torch.cat(swapped, axis))


def onnx_cell_order(unet: InfiniteUNet) -> InfiniteUNet:
    """A copy whose unshuffled images are ordered by place in the cell first, as ONNX has it, not by channel.

    A Gather in the graph would cost a pass over the image, and OpenVINO 2026.5 wrongly drops that one.
    """
    copy, places, latent = deepcopy(unet).requires_grad_(False), unet.config.unshuffle**2, unet.config.latent
    reorder_cells(places, copy.stem, 1, latent, latent, 2, latent)
    reorder_cells(places, copy.out, 0, latent)
    for stage in (*copy.encoder, *copy.decoder):
        reorder_cells(places, stage.get_submodule("pan.0"), 1, 2)
    return copy


def stem_parts(unet: InfiniteUNet) -> list[Weights]:
    """The first convolution's weights for z_t − z_T, for z_T, for the PAN and its detail, and for the gains.

    The first of those starts at zero and stays small, so half precision loses none of it to the size of z_T.
    """
    channels = unet.config.state_channels
    return split_inputs(weights(unet.stem)[0], channels, channels, 2 * unet.config.unshuffle**2)


def time_table(unet: Any) -> Weights:
    """The embedding of every time, [1000,width]."""
    return array(unet.embed_time(torch.arange(POINTS, dtype=unet.out.weight.dtype)))
