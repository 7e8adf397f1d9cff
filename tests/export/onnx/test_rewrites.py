"""Each rewrite and each backward rule on its own, against the PyTorch that it stands for."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from tests.export.onnx.comparing import check_both_ways, close, run
from tests.support import SMALL
from unips_export.onnx import mapping, ops
from unips_export.onnx.legacy import blocks, rewrites
from unips_export.onnx.nano import blocks as nano_blocks
from unips_export.onnx.nano import rewrites as nano_rewrites
from unips_model.legacy import layers
from unips_model.mapping import cayley
from unips_model.models import random_model
from unips_model.nano import layers as nano_layers
from unips_model.variants import VARIANTS


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


LAYERS = {
    "folded linear attention": lambda: layers.LinearAttention(16),
    "self-attention": lambda: layers.SelfAttention(16),
    "7x7": lambda: layers.conv(16, 8, 7),
    "strided": lambda: layers.conv(16, 24, 3, stride=2),
    "gelu": nn.GELU,
    "silu": nn.SiLU,
    "one-pass norm": lambda: random_model(SMALL).unet.middle.after.norm,
}


@pytest.mark.parametrize("name", LAYERS)
def test_layers(name):
    module = LAYERS[name]()
    check_both_ways(lambda x: blocks.layer(x, module), module, 3 * torch.randn(2, 16, 6, 10) + 1)


@pytest.mark.parametrize("lean", [False, True])
def test_a_residual_block_needs_no_concatenation(lean):
    block = layers.ResidualBlock(24, 16, 5, lean)
    check_both_ways(
        lambda x, skip, time: blocks.residual([x, skip], block, time),
        lambda x, skip, time: block(torch.cat([x, skip], 1), time),
        *(torch.randn(2, *shape) for shape in ((16, 6, 10), (8, 6, 10), (5,))),
    )


def test_nanos_residual_block():
    block = nano_layers.ResidualBlock(16)
    check_both_ways(
        lambda x, time: nano_blocks.residual(x, block, time), block, torch.randn(2, 16, 6, 10), torch.randn(2, 16)
    )


def test_the_interaction_with_its_pan_side_hoisted():
    block = nano_layers.Interaction(8)
    check_both_ways(lambda a, b: nano_blocks.interaction(a, ops.tanh(b), block), block, *torch.randn(2, 2, 8, 6, 10))


@pytest.mark.parametrize("kernel", [1, 3])
def test_upsampling_and_its_convolution(kernel):
    module = nn.Sequential(nn.Upsample(scale_factor=2), layers.conv(8, 4, kernel))
    check_both_ways(lambda x: blocks.upsample(x, module[1]), module, torch.randn(2, 8, 5, 3))


def test_the_stem_splits_into_a_hoisted_part_and_a_state_in_d_channels():
    unet = random_model(SMALL).unet.double()
    features, latent, pan = (torch.randn(1, n, 12, 12).double() for n in (SMALL.width, SMALL.latent, 1))
    state = latent + unet.out(features)
    hoisted = F.conv2d(torch.cat([latent, pan], 1), torch.tensor(rewrites.stem_from_offset(unet)[1]), padding=3)
    carried = F.conv2d(features, torch.tensor(rewrites.narrow_stem(unet)), unet.stem.bias, padding=3)
    close(hoisted + carried, unet.stem(torch.cat([state, latent, pan], 1)), 1e-12)


def test_the_time_table():
    unet, times = random_model(SMALL).unet, torch.tensor([0, 99, 999])
    close(torch.tensor(nano_rewrites.time_table(unet))[times], unet.embed_time(times.float()))


def test_onnx_cell_order():
    unet, pan = random_model(VARIANTS["nano"]).unet, torch.randn(1, 2, 8, 12)
    reordered = nano_rewrites.onnx_cell_order(unet)
    (result,) = run(lambda x: [(blocks.layer(ops.unshuffle(x, 2), reordered.encoder[0].pan), 4)], pan)
    close(result, unet.encoder[0].pan(F.pixel_unshuffle(pan, 2)))


@pytest.mark.parametrize("latent", [16, 24])
def test_one_masked_unrolled_solve_serves_every_band_count(latent):
    rows, mask = torch.randn(16, 16, latent), torch.ones(16, 16).tril()
    forward, inverse = run(lambda r, m: [(y, 3) for y in mapping.cayley(r, m, latent)], rows, mask)
    for index in range(16):
        expected = cayley(rows[index : index + 1, : index + 1].double())
        close(forward[index], F.pad(expected[0][0], (0, 0, 0, 15 - index)))
        close(inverse[index], F.pad(expected[1][0], (0, 15 - index)))


def test_ranking_breaks_ties_by_index():
    logits = torch.randint(4, (5, 1, 16)).float()
    (places,) = run(lambda x: [(mapping.ranking(x), 3)], logits)
    np.testing.assert_array_equal(places, F.one_hot(logits[:, 0].argsort(descending=True, stable=True)))
