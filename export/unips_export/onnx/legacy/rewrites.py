"""Exact rewrites of an earlier UNet's weights. Each is worked out once, at export, in float64."""

from copy import deepcopy
from functools import partial

import numpy as np

from unips_export.onnx.nano.rewrites import reorder_cells
from unips_export.onnx.weights import Weights, split_inputs, weights
from unips_model.legacy.unet import EarlierUNet


def onnx_cell_order(unet: EarlierUNet) -> EarlierUNet:
    """As `nano.rewrites.onnx_cell_order`."""
    config, copy = unet.config, deepcopy(unet).requires_grad_(False)
    reorder, latent = partial(reorder_cells, config.unshuffle**2), config.latent
    if config.lean:
        reorder(copy.stem, 1, latent, latent, 2, latent)
        reorder(copy.out, 0, *((latent, latent, 1) if config.injects else (latent,)))
        for stage in (*copy.encoder, *copy.decoder):
            reorder(stage.get_submodule("pan.0"), 1, 2)
    return copy


def stem_from_offset(unet: EarlierUNet) -> tuple[Weights, Weights]:
    """The first convolution's weights for z_t − z_T, and for z_T with the conditioning.

    The offset starts at zero and stays small, so half precision loses none of it to the size of z_T.
    """
    latent = unet.config.latent * unet.config.unshuffle**2
    state, fixed, conditioning = split_inputs(weights(unet.stem)[0], latent, latent)
    return state, np.concatenate([fixed if unet.config.lean else fixed + state, conditioning], 1)


def narrow_stem(unet: EarlierUNet) -> Weights:
    """The first convolution composed with the last, to carry the state in D channels and not C.

    The bridge's update and both convolutions are linear, so the update can act on the last features.
    """
    return np.einsum("ochw,cd->odhw", stem_from_offset(unet)[0], weights(unet.out)[0][..., 0, 0])
