"""`nano`'s interaction block as one forward and one backward kernel, so that its four terms never reach memory.

Images are [N,WIDTH,pixels], or [N,pixels,WIDTH] with CHANNELS_LAST. The weight is [WIDTH,4·WIDTH]. Parameters come
in the order that TensorRT launches a plugin with: inputs, integers, outputs.

With HOISTED, the tanh of `b` was taken already. Those kernels are for TensorRT, and compile for any size.
"""

import triton
import triton.language as tl

from unips_kernels.blocks import tanh

BETA = tl.constexpr(0.99)
# The interpreter multiplies bf16 as if it were an integer.
WIDEN_FACTORS = tl.constexpr(triton.knobs.runtime.interpret)
CHUNK = 16  # One product takes so many channels. Tensor cores take no fewer, and every width divides by it.
ALIGNMENT = tl.constexpr(16)  # Rows of a multiple of this many pixels are read and written in whole vectors.


def forward_constants(width: int, precision: str) -> dict[str, int]:
    """A program holds all of its pixels' output channels, in blocks of ROWS.

    On the tensor cores, Triton spreads its warps along the longer side of a product. Along the rows, each warp would
    compute the same tanh, exp and divisions again, so there a block has fewer rows than pixels. With 64 rows,
    sm 90 would also take its larger product, and spill.
    """
    rows = max(triton.next_power_of_2(width), CHUNK)
    if precision == "fp32":
        pixels = 128 if width <= 64 else 32
    else:
        rows, pixels = min(rows, 32), 128 if width <= 64 else 64
    return {"WIDTH": width, "ROWS": rows, "CHUNK": CHUNK, "PIXELS": pixels}


def backward_constants(width: int) -> dict[str, int]:
    return {"WIDTH": width, "CHUNK": CHUNK, "PIXELS": 64}


@triton.jit
def _terms(a: tl.tensor, b: tl.tensor, inside: tl.tensor, HOISTED: tl.constexpr) -> tuple:
    """The block's four terms: u = tanh(a), w = tanh(b), exp(u·w) and 1 / (1 − β·u·w)."""
    u = tanh(tl.load(a, inside, 0.0).to(tl.float32))
    w = tl.load(b, inside, 0.0).to(tl.float32)
    if not HOISTED:
        w = tanh(w)
    return u, w, tl.exp(u * w), 1 / (1 - u * w * BETA)


@triton.jit
def _add_product(total: tl.tensor, weight: tl.tensor, inside: tl.tensor, values: tl.tensor) -> tl.tensor:
    """total + weight·values, summed in fp32. The factors take the weight's type, so that fp16 uses tensor cores."""
    left = tl.load(weight, inside, 0.0)
    right = values.to(left.dtype)
    if WIDEN_FACTORS:
        left, right = left.to(tl.float32), right.to(tl.float32)
    return tl.dot(left, right, total, input_precision="ieee")


@triton.jit
def _offsets(
    channels: tl.tensor, columns: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr, CHANNELS_LAST: tl.constexpr
) -> tuple:
    """The offsets of `channels` [C] at the pixels `columns` [P], and which lie inside the image. Both are [C,P]."""
    image = tl.program_id(1).to(tl.int64)
    channels, columns = channels[:, None], columns[None, :]
    if CHANNELS_LAST:
        offsets = (image * pixels + columns) * WIDTH + channels
    else:
        offsets = (image * WIDTH + channels) * pixels + columns
    return offsets, (channels < WIDTH) & (columns < pixels)


@triton.jit
def _forward(
    tensors: tl.tuple,
    pixels: tl.tensor,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    CHUNK: tl.constexpr,
    PIXELS: tl.constexpr,
    HOISTED: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """Project the four terms of one block of pixels onto all output channels, CHUNK input channels at a time."""
    a, b, weight, bias, out = tensors
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    totals: tl.tuple = ()
    for _ in tl.static_range(0, WIDTH, ROWS):
        totals += (tl.zeros((ROWS, PIXELS), tl.float32),)
    for start in range(0, WIDTH, CHUNK):
        channels = start + tl.arange(0, CHUNK)
        offsets, inside = _offsets(channels, columns, pixels, WIDTH, CHANNELS_LAST)
        terms = _terms(a + offsets, b + offsets, inside, HOISTED)
        updated: tl.tuple = ()
        for block in tl.static_range(len(totals)):
            total, rows = totals[block], block * ROWS + tl.arange(0, ROWS)
            weights = weight + rows[:, None] * (4 * WIDTH) + channels[None, :]
            in_weight = (rows[:, None] < WIDTH) & (channels[None, :] < WIDTH)
            for term in tl.static_range(4):
                total = _add_product(total, weights + term * WIDTH, in_weight, terms[term])
            updated += (total,)
        totals = updated
    for block in tl.static_range(len(totals)):
        rows = block * ROWS + tl.arange(0, ROWS)
        biases = tl.load(bias + rows[:, None], rows[:, None] < WIDTH, 0.0).to(tl.float32)
        offsets, inside = _offsets(rows, columns, pixels, WIDTH, CHANNELS_LAST)
        tl.store(out + offsets, totals[block] + biases, inside)


@triton.jit
def interaction_forward(
    a: tl.tensor,
    b: tl.tensor,
    weight: tl.tensor,
    bias: tl.tensor,
    pixels: tl.tensor,
    out: tl.tensor,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    CHUNK: tl.constexpr,
    PIXELS: tl.constexpr,
    HOISTED: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """The grid is (blocks of pixels, images)."""
    tensors = a, b, weight, bias, out
    if (HOISTED and not CHANNELS_LAST) and pixels % ALIGNMENT == 0:
        aligned = pixels // ALIGNMENT * ALIGNMENT  # the same number, in a form that shows the compiler its factor
        _forward(tensors, aligned, WIDTH, ROWS, CHUNK, PIXELS, HOISTED, CHANNELS_LAST)
    else:
        _forward(tensors, pixels, WIDTH, ROWS, CHUNK, PIXELS, HOISTED, CHANNELS_LAST)


@triton.jit
def _backward(
    tensors: tl.tuple,
    to_b: tl.tensor,
    pixels: tl.tensor,
    WIDTH: tl.constexpr,
    CHUNK: tl.constexpr,
    PIXELS: tl.constexpr,
    HOISTED: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """The gradients of CHUNK channels of one block of pixels. The terms are computed again, not stored."""
    gradient, a, b, weight, to_a = tensors
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    channels = tl.program_id(2) * CHUNK + tl.arange(0, CHUNK)
    to_u = tl.zeros((CHUNK, PIXELS), tl.float32)
    to_w, to_exponential, to_geometric = to_u, to_u, to_u
    for start in range(0, WIDTH, CHUNK):
        rows = start + tl.arange(0, CHUNK)
        offsets, inside = _offsets(rows, columns, pixels, WIDTH, CHANNELS_LAST)
        g = tl.load(gradient + offsets, inside, 0.0)
        weights = weight + rows[None, :] * (4 * WIDTH) + channels[:, None]
        in_weight = (rows[None, :] < WIDTH) & (channels[:, None] < WIDTH)
        to_u = _add_product(to_u, weights, in_weight, g)
        to_w = _add_product(to_w, weights + WIDTH, in_weight, g)
        to_exponential = _add_product(to_exponential, weights + 2 * WIDTH, in_weight, g)
        to_geometric = _add_product(to_geometric, weights + 3 * WIDTH, in_weight, g)

    offsets, inside = _offsets(channels, columns, pixels, WIDTH, CHANNELS_LAST)
    u, w, exponential, geometric = _terms(a + offsets, b + offsets, inside, HOISTED)
    to_product = to_exponential * exponential + to_geometric * BETA * geometric * geometric
    tl.store(to_a + offsets, (to_u + to_product * w) * (1 - u * u), inside)
    if not HOISTED:
        tl.store(to_b + offsets, (to_w + to_product * u) * (1 - w * w), inside)


@triton.jit
def interaction_backward(
    gradient: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    weight: tl.tensor,
    pixels: tl.tensor,
    to_a: tl.tensor,
    to_b: tl.tensor,
    WIDTH: tl.constexpr,
    CHUNK: tl.constexpr,
    PIXELS: tl.constexpr,
    HOISTED: tl.constexpr,
    CHANNELS_LAST: tl.constexpr,
) -> None:
    """The grid is (blocks of pixels, images, chunks of channels). With HOISTED, `to_b` is not written."""
    tensors = gradient, a, b, weight, to_a
    if (HOISTED and not CHANNELS_LAST) and pixels % ALIGNMENT == 0:
        _backward(tensors, to_b, pixels // ALIGNMENT * ALIGNMENT, WIDTH, CHUNK, PIXELS, HOISTED, CHANNELS_LAST)
    else:
        _backward(tensors, to_b, pixels, WIDTH, CHUNK, PIXELS, HOISTED, CHANNELS_LAST)
