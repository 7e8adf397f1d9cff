"""GroupNorm with the time's scale and shift, SiLU and the residual sum, in two passes over the image.

Images are [N,pixels,WIDTH]. `x` is the result of a convolution that has yet to get its `bias`. `gain` and `offset` are
[N,WIDTH], and hold the norm's own and the time's. The first pass has one program for each of an image's `parts`, which
writes two sums for each group. Every program of the second adds those up for itself, so no third launch is needed.
"""

import triton
import triton.language as tl

from unips_kernels.blocks import EPSILON, places, read, read_channels

GROUPS = tl.constexpr(8)
MOST_PARTS = tl.constexpr(256)


@triton.jit
def _membership(channels: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """[GROUPS,CHANNELS]: which channels each group has."""
    return channels[None, :] // (WIDTH // GROUPS) == tl.arange(0, GROUPS)[:, None]


@triton.jit
def _write_sums(sums: tl.tensor, first: tl.tensor, second: tl.tensor, channels: tl.tensor, WIDTH: tl.constexpr) -> None:
    """Write the sums of two blocks over each group, as this program's part of [N,parts,2,GROUPS]."""
    own = sums + (tl.program_id(1) * tl.num_programs(0) + tl.program_id(0)) * 2 * GROUPS + tl.arange(0, GROUPS)
    members = _membership(channels, WIDTH)
    tl.store(own, tl.sum(tl.where(members, tl.sum(first, 0)[None, :], 0.0), 1))
    tl.store(own + GROUPS, tl.sum(tl.where(members, tl.sum(second, 0)[None, :], 0.0), 1))


@triton.jit
def _read_means(sums: tl.tensor, channels: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """The two means of each channel's group, both [1,CHANNELS], from all the parts' sums."""
    parts, members = tl.arange(0, MOST_PARTS)[:, None], _membership(channels, WIDTH)
    own = sums + (tl.program_id(1) * tl.num_programs(0) + parts) * 2 * GROUPS + tl.arange(0, GROUPS)[None, :]
    first = tl.sum(read(own, parts < tl.num_programs(0)), 0)[:, None] / (WIDTH // GROUPS) / pixels
    second = tl.sum(read(own + GROUPS, parts < tl.num_programs(0)), 0)[:, None] / (WIDTH // GROUPS) / pixels
    return tl.sum(tl.where(members, first, 0.0), 0)[None, :], tl.sum(tl.where(members, second, 0.0), 0)[None, :]


@triton.jit
def _normaliser(bias: tl.tensor, sums: tl.tensor, channels: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """What to add to `x`, and what then to multiply it by, to normalise it."""
    mean, mean_square = _read_means(sums, channels, pixels, WIDTH)
    inverse_sigma = 1 / tl.sqrt(tl.maximum(mean_square - mean * mean, 0.0) + EPSILON)
    return read_channels(bias, channels, WIDTH) - mean, inverse_sigma


@triton.jit
def _affine(gain: tl.tensor, offset: tl.tensor, step: tl.tensor, channels: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """This image's gain and offset. Those of one image lie `step` values after the last's."""
    start = tl.program_id(1) * step
    return read_channels(gain + start, channels, WIDTH), read_channels(offset + start, channels, WIDTH)


@triton.jit
def norm_sums(
    x: tl.tensor,
    bias: tl.tensor,
    pixels: tl.tensor,
    sums: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The first pass: the sums of x and of x²."""
    channels = tl.arange(0, CHANNELS)
    biases, totals = read_channels(bias, channels, WIDTH), tl.zeros((PIXELS, CHANNELS), tl.float32)
    squares = totals
    for start in range(tl.program_id(0) * PIXELS, pixels, tl.num_programs(0) * PIXELS):
        offsets, inside = places(start + tl.arange(0, PIXELS), channels, pixels, WIDTH)
        block = tl.where(inside, read(x + offsets, inside) + biases, 0.0)
        totals += block
        squares += block * block
    _write_sums(sums, totals, squares, channels, WIDTH)


@triton.jit
def norm_forward(
    x: tl.tensor,
    bias: tl.tensor,
    sums: tl.tensor,
    gain: tl.tensor,
    offset: tl.tensor,
    residual: tl.tensor,
    affine: tl.tensor,
    step: tl.tensor,
    pixels: tl.tensor,
    out: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The second pass. With no `sums` and `bias`, `x` is normalised already. `residual` may be None too.

    With an `affine`, [2,WIDTH], the residual is the PAN, [N,pixels], which first passes that 1×1 convolution.
    """
    channels = tl.arange(0, CHANNELS)
    gains, offsets_by_channel = _affine(gain, offset, step, channels, WIDTH)
    if sums is not None:
        centre, inverse_sigma = _normaliser(bias, sums, channels, pixels, WIDTH)
        gains *= inverse_sigma
        offsets_by_channel += centre * gains
    for start in range(tl.program_id(0) * PIXELS, pixels, tl.num_programs(0) * PIXELS):
        rows = start + tl.arange(0, PIXELS)
        offsets, inside = places(rows, channels, pixels, WIDTH)
        modulated = read(x + offsets, inside) * gains + offsets_by_channel
        result = modulated * tl.sigmoid(modulated)
        if affine is not None:
            pan = read(residual + tl.program_id(1).to(tl.int64) * pixels + rows, rows < pixels)[:, None]
            result += pan * read_channels(affine, channels, WIDTH) + read_channels(affine + WIDTH, channels, WIDTH)
        elif residual is not None:
            result += read(residual + offsets, inside)
        tl.store(out + offsets, result, inside)


@triton.jit
def norm_backward(
    gradient: tl.tensor,
    x: tl.tensor,
    bias: tl.tensor,
    sums: tl.tensor,
    gain: tl.tensor,
    offset: tl.tensor,
    step: tl.tensor,
    pixels: tl.tensor,
    gradient_sums: tl.tensor,
    to_x: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Both passes of the gradient. The first has no `to_x`, and writes the `gradient_sums` that the second reads."""
    channels = tl.arange(0, CHANNELS)
    gains, offsets_by_channel = _affine(gain, offset, step, channels, WIDTH)
    centre, inverse_sigma = _normaliser(bias, sums, channels, pixels, WIDTH)
    if to_x is None:
        totals = tl.zeros((PIXELS, CHANNELS), tl.float32)
        products = totals
    else:
        mean, along = _read_means(gradient_sums, channels, pixels, WIDTH)
    for start in range(tl.program_id(0) * PIXELS, pixels, tl.num_programs(0) * PIXELS):
        offsets, inside = places(start + tl.arange(0, PIXELS), channels, pixels, WIDTH)
        normalised = (read(x + offsets, inside) + centre) * inverse_sigma
        modulated = normalised * gains + offsets_by_channel
        sigmoid = tl.sigmoid(modulated)
        to_normalised = read(gradient + offsets, inside) * sigmoid * (1 + modulated * (1 - sigmoid)) * gains
        if to_x is None:
            totals += to_normalised
            products += to_normalised * normalised
        else:
            tl.store(to_x + offsets, (to_normalised - mean - normalised * along) * inverse_sigma, inside)
    if to_x is None:
        _write_sums(gradient_sums, totals, products, channels, WIDTH)
