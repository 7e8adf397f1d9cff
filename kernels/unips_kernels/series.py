"""The paper's interaction between its convolutions: both tanh, both channel norms, and the two series.

Images are [N,channels,pixels], or [N,pixels,channels] with CHANNELS_LAST. `a` and `b` are the results of convolutions
that have yet to get their `biases`, [2,WIDTH]. Parameters come in the order that TensorRT launches a plugin with.
"""

import triton
import triton.language as tl

from unips_kernels.blocks import read, read_channels, tanh

# unips_model/paper/layers.py defines these.
LEAST_LENGTH = tl.constexpr(1e-6)
LARGEST_PRODUCT = tl.constexpr(0.999)
POLE_MARGIN = tl.constexpr(1e-6)


@triton.jit
def _offsets(
    rows: tl.tensor, channels: tl.tensor, pixels: tl.tensor, depth: tl.constexpr, CHANNELS_LAST: tl.constexpr
) -> tl.tensor:
    """The offsets of these pixels and channels in an image of `depth` channels."""
    image = tl.program_id(1).to(tl.int64)
    if CHANNELS_LAST:
        offsets = (image * pixels + rows[:, None]) * depth + channels[None, :]
    else:
        offsets = (image * depth + channels[None, :]) * pixels + rows[:, None]
    return offsets


@triton.jit
def _features(x: tl.tensor, bias: tl.tensor, inside: tl.tensor) -> tuple:
    """tanh of a block, and each of its pixels' length."""
    features = tl.where(inside, tanh(read(x, inside) + bias), 0.0)
    return features, tl.maximum(tl.sqrt(tl.sum(features * features, 1, keep_dims=True)), LEAST_LENGTH)


@triton.jit
def _geometric(cosines: tl.tensor) -> tl.tensor:
    return -1 / (tl.minimum(tl.maximum(cosines, -LARGEST_PRODUCT), LARGEST_PRODUCT) - (1 + POLE_MARGIN))


@triton.jit
def series_forward(
    a: tl.tensor,
    b: tl.tensor,
    biases: tl.tensor,
    pixels: tl.tensor,
    terms: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """`terms` has 4·WIDTH channels: u, w, the exponential and the geometric series."""
    rows, channels = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), tl.arange(0, CHANNELS)
    inside = (rows[:, None] < pixels) & (channels[None, :] < WIDTH)
    offsets = _offsets(rows, channels, pixels, WIDTH, CHANNELS_LAST)
    u, u_length = _features(a + offsets, read_channels(biases, channels, WIDTH), inside)
    w, w_length = _features(b + offsets, read_channels(biases + WIDTH, channels, WIDTH), inside)
    results = u, w, tl.exp(u * w), _geometric(u * w / (u_length * w_length))
    for term in tl.static_range(4):
        offsets = _offsets(rows, term * WIDTH + channels, pixels, 4 * WIDTH, CHANNELS_LAST)
        tl.store(terms + offsets, results[term], inside)


@triton.jit
def series_backward(
    gradient: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    biases: tl.tensor,
    pixels: tl.tensor,
    to_a: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """`gradient` has 3·WIDTH channels, for the terms that depend on `a`. The PAN's side needs none."""
    rows, channels = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), tl.arange(0, CHANNELS)
    inside = (rows[:, None] < pixels) & (channels[None, :] < WIDTH)
    offsets = _offsets(rows, channels, pixels, WIDTH, CHANNELS_LAST)
    u, u_length = _features(a + offsets, read_channels(biases, channels, WIDTH), inside)
    w, w_length = _features(b + offsets, read_channels(biases + WIDTH, channels, WIDTH), inside)
    cosines = u * w / (u_length * w_length)
    geometric = _geometric(cosines)

    to_geometric = read(gradient + _offsets(rows, 2 * WIDTH + channels, pixels, 3 * WIDTH, CHANNELS_LAST), inside)
    to_cosines = tl.where(tl.abs(cosines) <= LARGEST_PRODUCT, to_geometric * geometric * geometric, 0.0)
    along_u = tl.where(u_length > LEAST_LENGTH, tl.sum(to_cosines * cosines, 1, keep_dims=True), 0.0)
    to_u = to_cosines * w / (u_length * w_length) - u * along_u / (u_length * u_length)
    to_exponential = read(gradient + _offsets(rows, WIDTH + channels, pixels, 3 * WIDTH, CHANNELS_LAST), inside)
    to_u += to_exponential * tl.exp(u * w) * w
    to_u += read(gradient + _offsets(rows, channels, pixels, 3 * WIDTH, CHANNELS_LAST), inside)
    tl.store(to_a + offsets, to_u * (1 - u * u), inside)
