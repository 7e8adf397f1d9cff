"""What follows a convolution of the paper's network a value at a time, with its bias, which cuDNN would add apart.

Images are [N,pixels,WIDTH].
"""

import triton
import triton.language as tl

from unips_kernels.blocks import places, read, read_channels

SQRT_HALF, NORMAL_PEAK = tl.constexpr(0.7071067811865476), tl.constexpr(0.3989422804014327)


@triton.jit
def gelu(
    gradient: tl.tensor,
    x: tl.tensor,
    bias: tl.tensor,
    pixels: tl.tensor,
    out: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """GELU(x + bias). Given the `gradient` of that, `out` gets the gradient of `x` instead."""
    channels = tl.arange(0, CHANNELS)
    offsets, inside = places(tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), channels, pixels, WIDTH)
    biased = read(x + offsets, inside) + read_channels(bias, channels, WIDTH)
    share = 0.5 + 0.5 * tl.erf(biased * SQRT_HALF)
    if gradient is None:
        result = biased * share
    else:
        result = read(gradient + offsets, inside) * (share + biased * tl.exp(-0.5 * biased * biased) * NORMAL_PEAK)
    tl.store(out + offsets, result, inside)


@triton.jit
def bridge_update(
    x: tl.tensor,
    bias: tl.tensor,
    latent: tl.tensor,
    state: tl.tensor,
    keep: tl.tensor,
    weight: tl.tensor,
    pixels: tl.tensor,
    next_state: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """keep·state + weight·(ẑ_0 − z_T), where ẑ_0 is x + bias within ±1. Both states are [N,WIDTH,pixels]."""
    image, rows, channels = tl.program_id(1), tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), tl.arange(0, CHANNELS)
    offsets, inside = places(rows, channels, pixels, WIDTH)
    clean = tl.clamp(read(x + offsets, inside) + read_channels(bias, channels, WIDTH), -1.0, 1.0, tl.PropagateNan.ALL)
    change = (clean - read(latent + offsets, inside)) * tl.load(weight + image)
    planar = (image.to(tl.int64) * WIDTH + channels[None, :]) * pixels + rows[:, None]
    tl.store(next_state + planar, read(state + planar, inside) * tl.load(keep + image) + change, inside)
