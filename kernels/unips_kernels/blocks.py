"""What the kernels share: reading a block of pixels, tanh, the channel norm and the matrix product.

A block is [PIXELS,CHANNELS] in fp32. CHANNELS is the image's WIDTH, rounded up to a power of 2, and the rest is zeros.
"""

import triton
import triton.language as tl

EPSILON = tl.constexpr(1e-5)  # Every norm adds this to its variance.
BLOCK_VALUES = 4096  # A block holds this many values, which is 16 for each thread of eight warps.


def block_constants(width: int, most_pixels: int = BLOCK_VALUES) -> dict[str, int]:
    channels = max(triton.next_power_of_2(width), 16)
    return {"WIDTH": width, "CHANNELS": channels, "PIXELS": max(min(BLOCK_VALUES // channels, most_pixels), 16)}


@triton.jit
def tanh(x: tl.tensor) -> tl.tensor:
    """tanh, since the interpreter cannot run Triton's own. Near 0 the quotient loses precision, so a series is used."""
    decay = tl.exp(-2 * tl.abs(x))
    far = (1 - decay) / (1 + decay)
    small = tl.minimum(tl.maximum(x, -0.125), 0.125)
    square = small * small
    near = small * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(tl.abs(x) < 0.125, near, tl.where(x < 0, -far, far))


@triton.jit
def places(rows: tl.tensor, channels: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """The offsets of these pixels and channels in this program's image of [N,pixels,WIDTH], and which are inside it."""
    image = tl.program_id(1).to(tl.int64)
    offsets = (image * pixels + rows[:, None]) * WIDTH + channels[None, :]
    return offsets, (rows[:, None] < pixels) & (channels[None, :] < WIDTH)


@triton.jit
def read(pointers: tl.tensor, inside: tl.tensor) -> tl.tensor:
    return tl.load(pointers, inside, 0.0).to(tl.float32)


@triton.jit
def read_channels(values: tl.tensor, channels: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """One value for each channel, [1,CHANNELS]."""
    return read(values + channels, channels < WIDTH)[None, :]


@triton.jit
def spread_of(x: tl.tensor, inside: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """Each pixel's mean and 1/sigma over its channels, both [PIXELS,1]."""
    mean = tl.sum(tl.where(inside, x, 0.0), 1, keep_dims=True) / WIDTH
    centred = tl.where(inside, x - mean, 0.0)
    return mean, 1 / tl.sqrt(tl.sum(centred * centred, 1, keep_dims=True) / WIDTH + EPSILON)


@triton.jit
def channel_norm_backward(gradient: tl.tensor, x: tl.tensor, inside: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """From the gradient of the channel norm of `x` to that of `x`. It must be zero outside the image."""
    mean, inverse_sigma = spread_of(x, inside, WIDTH)
    normalised = (x - mean) * inverse_sigma
    along = tl.sum(gradient * normalised, 1, keep_dims=True) / WIDTH
    return (gradient - tl.sum(gradient, 1, keep_dims=True) / WIDTH - normalised * along) * inverse_sigma


@triton.jit
def add_product(total: tl.tensor, left: tl.tensor, right: tl.tensor, kind: tl.constexpr) -> tl.tensor:
    """total + left·right on the tensor cores, with factors of this type. Three TF32 products give fp32's precision."""
    return tl.dot(left.to(kind), right.to(kind), total, input_precision="tf32x3")
