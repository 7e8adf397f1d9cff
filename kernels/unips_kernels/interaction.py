"""The interaction block in one pass each way, so that its four terms never reach memory.

Images are [N,WIDTH,pixels], or [N,pixels,WIDTH] with CHANNELS_LAST. The weight is [WIDTH,4·WIDTH]. Parameters come
in the order that TensorRT launches a plugin with: inputs, whole numbers, outputs.

With HOISTED, `b` has had its tanh already. Those kernels are TensorRT's, and are compiled before any size is known.
"""

import triton
import triton.language as tl

BETA = tl.constexpr(0.99)
# The interpreter multiplies bf16 as if it were an integer.
WIDEN_FACTORS = tl.constexpr(triton.knobs.runtime.interpret)
CHUNK = 16  # channels in one product: the fewest that tensor cores take, and a divisor of every variant's width
ALIGNMENT = tl.constexpr(16)  # rows of a multiple of this many pixels are read and written in whole vectors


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
def _tanh(x: tl.tensor) -> tl.tensor:
    """Triton has none of its own that the interpreter runs. Near 0 the quotient cancels, so a series takes over."""
    decay = tl.exp(-2 * tl.abs(x))
    far = (1 - decay) / (1 + decay)
    small = tl.minimum(tl.maximum(x, -0.125), 0.125)
    square = small * small
    near = small * (1 + square * (-1 / 3 + square * (2 / 15 - square * (17 / 315))))
    return tl.where(tl.abs(x) < 0.125, near, tl.where(x < 0, -far, far))


@triton.jit
def _terms(a: tl.tensor, b: tl.tensor, inside: tl.tensor, HOISTED: tl.constexpr) -> tuple:
    u = _tanh(tl.load(a, inside, 0.0).to(tl.float32))
    w = tl.load(b, inside, 0.0).to(tl.float32)
    if not HOISTED:
        w = _tanh(w)
    return u, w, tl.exp(u * w), 1 / (1 - u * w * BETA)


@triton.jit
def _add_product(total: tl.tensor, weight: tl.tensor, inside: tl.tensor, values: tl.tensor) -> tl.tensor:
    """Factors take the weight's type, which puts half precision on the tensor cores. Sums are fp32."""
    left = tl.load(weight, inside, 0.0)
    right = values.to(left.dtype)
    if WIDEN_FACTORS:
        left, right = left.to(tl.float32), right.to(tl.float32)
    return tl.dot(left, right, total, input_precision="ieee")


@triton.jit
def _places(
    channels: tl.tensor, columns: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr, CHANNELS_LAST: tl.constexpr
) -> tuple:
    """Where `channels` [C] of the pixels `columns` [P] lie in this program's image, and which exist. Both are [C,P]."""
    image = tl.program_id(1).to(tl.int64)
    channels, columns = channels[:, None], columns[None, :]
    if CHANNELS_LAST:
        places = (image * pixels + columns) * WIDTH + channels
    else:
        places = (image * WIDTH + channels) * pixels + columns
    return places, (channels < WIDTH) & (columns < pixels)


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
    a, b, weight, bias, out = tensors
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    totals: tl.tuple = ()
    for _ in tl.static_range(0, WIDTH, ROWS):
        totals += (tl.zeros((ROWS, PIXELS), tl.float32),)
    for start in range(0, WIDTH, CHUNK):
        channels = start + tl.arange(0, CHUNK)
        places, inside = _places(channels, columns, pixels, WIDTH, CHANNELS_LAST)
        terms = _terms(a + places, b + places, inside, HOISTED)
        updated: tl.tuple = ()
        for block in tl.static_range(len(totals)):
            total, rows = totals[block], block * ROWS + tl.arange(0, ROWS)
            piece = weight + rows[:, None] * (4 * WIDTH) + channels[None, :]
            known = (rows[:, None] < WIDTH) & (channels[None, :] < WIDTH)
            for term in tl.static_range(4):
                total = _add_product(total, piece + term * WIDTH, known, terms[term])
            updated += (total,)
        totals = updated
    for block in tl.static_range(len(totals)):
        rows = block * ROWS + tl.arange(0, ROWS)
        offsets = tl.load(bias + rows[:, None], rows[:, None] < WIDTH, 0.0).to(tl.float32)
        places, inside = _places(rows, columns, pixels, WIDTH, CHANNELS_LAST)
        tl.store(out + places, totals[block] + offsets, inside)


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
    gradient, a, b, weight, to_a = tensors
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    channels = tl.program_id(2) * CHUNK + tl.arange(0, CHUNK)
    to_u = tl.zeros((CHUNK, PIXELS), tl.float32)
    to_w, to_exponential, to_geometric = to_u, to_u, to_u
    for start in range(0, WIDTH, CHUNK):
        rows = start + tl.arange(0, CHUNK)
        places, inside = _places(rows, columns, pixels, WIDTH, CHANNELS_LAST)
        g = tl.load(gradient + places, inside, 0.0)
        piece = weight + rows[None, :] * (4 * WIDTH) + channels[:, None]
        known = (rows[None, :] < WIDTH) & (channels[:, None] < WIDTH)
        to_u = _add_product(to_u, piece, known, g)
        to_w = _add_product(to_w, piece + WIDTH, known, g)
        to_exponential = _add_product(to_exponential, piece + 2 * WIDTH, known, g)
        to_geometric = _add_product(to_geometric, piece + 3 * WIDTH, known, g)

    places, inside = _places(channels, columns, pixels, WIDTH, CHANNELS_LAST)
    u, w, exponential, geometric = _terms(a + places, b + places, inside, HOISTED)
    to_product = to_exponential * exponential + to_geometric * BETA * geometric * geometric
    tl.store(to_a + places, (to_u + to_product * w) * (1 - u * u), inside)
    if not HOISTED:
        tl.store(to_b + places, (to_w + to_product * u) * (1 - w * w), inside)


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
