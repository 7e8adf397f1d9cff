"""The interaction block in one pass each way, so that its four terms never reach memory.

Images are contiguous [N,WIDTH,pixels], and the weight is [WIDTH,4·WIDTH]. Parameters come in the order that
TensorRT launches a plugin with: inputs, whole numbers, outputs. With HOISTED, `b` has had its tanh already.
"""

import triton
import triton.language as tl

BETA = tl.constexpr(0.99)
# The interpreter multiplies bf16 as if it were an integer.
WIDEN_FACTORS = tl.constexpr(triton.knobs.runtime.interpret)
CHUNK = 16  # channels in one product: the fewest that tensor cores take, and a divisor of every variant's width


def forward_constants(width: int) -> dict[str, int]:
    """A program holds all of its pixels' output channels, so a wider block takes fewer pixels."""
    rows = max(triton.next_power_of_2(width), CHUNK)
    return {"WIDTH": width, "ROWS": rows, "CHUNK": CHUNK, "PIXELS": 64 if rows <= 64 else 32}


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
) -> None:
    """The grid is (blocks of pixels, images)."""
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[None, :]
    image = tl.program_id(1).to(tl.int64) * WIDTH
    rows = tl.arange(0, ROWS)[:, None]
    total = tl.zeros((ROWS, PIXELS), tl.float32)
    for start in range(0, WIDTH, CHUNK):
        channels = start + tl.arange(0, CHUNK)
        places = (image + channels[:, None]) * pixels + columns
        terms = _terms(a + places, b + places, (channels[:, None] < WIDTH) & (columns < pixels), HOISTED)
        piece, inside = weight + rows * (4 * WIDTH) + channels[None, :], (rows < WIDTH) & (channels[None, :] < WIDTH)
        for term in tl.static_range(4):
            total = _add_product(total, piece + term * WIDTH, inside, terms[term])
    total += tl.load(bias + rows, rows < WIDTH, 0.0).to(tl.float32)
    tl.store(out + (image + rows) * pixels + columns, total, (rows < WIDTH) & (columns < pixels))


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
) -> None:
    """The grid is (blocks of pixels, images, chunks of channels). With HOISTED, `to_b` is not written."""
    columns = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[None, :]
    image = tl.program_id(1).to(tl.int64) * WIDTH
    channels = tl.program_id(2) * CHUNK + tl.arange(0, CHUNK)[:, None]
    to_u = tl.zeros((CHUNK, PIXELS), tl.float32)
    to_w, to_exponential, to_geometric = to_u, to_u, to_u
    for start in range(0, WIDTH, CHUNK):
        rows = start + tl.arange(0, CHUNK)
        g = tl.load(
            gradient + (image + rows[:, None]) * pixels + columns, (rows[:, None] < WIDTH) & (columns < pixels), 0.0
        )
        piece, known = weight + rows[None, :] * (4 * WIDTH) + channels, (rows[None, :] < WIDTH) & (channels < WIDTH)
        to_u = _add_product(to_u, piece, known, g)
        to_w = _add_product(to_w, piece + WIDTH, known, g)
        to_exponential = _add_product(to_exponential, piece + 2 * WIDTH, known, g)
        to_geometric = _add_product(to_geometric, piece + 3 * WIDTH, known, g)

    places, inside = (image + channels) * pixels + columns, (channels < WIDTH) & (columns < pixels)
    u, w, exponential, geometric = _terms(a + places, b + places, inside, HOISTED)
    to_product = to_exponential * exponential + to_geometric * BETA * geometric * geometric
    tl.store(to_a + places, (to_u + to_product * w) * (1 - u * u), inside)
    if not HOISTED:
        tl.store(to_b + places, (to_w + to_product * u) * (1 - w * w), inside)
