"""The paper's linear attention, with both channel norms and the residual sum. No query, key or value reaches memory.

Images are [N,pixels,WIDTH]. `weights` is [4,HEADS,HEAD,WIDTH]: the queries', the keys' and the values' projections,
with the first norm's gain folded in, and then the output's. `affine` is [2,WIDTH]: the output's bias, and the last
norm's gain.

A context is [N,HEADS,HEAD+2,HEAD]. Its first HEAD rows are the keys' channels, and its columns the values'. The last
two rows hold each key channel's largest score, and the sum of its softmax's weights. Partial contexts have an axis of
parts after the heads.
"""

import triton
import triton.language as tl

from unips_kernels.blocks import add_product, channel_norm_backward, places, read, read_channels, spread_of

HEADS, HEAD = tl.constexpr(4), tl.constexpr(32)
# Each of these starts at this index among the heads of `weights`.
QUERIES, KEYS, VALUES, OUT = (tl.constexpr(first) for first in range(0, 16, 4))
CONTEXT = tl.constexpr((32 + 2) * 32)  # One head's context holds so many values.
MOST_PARTS = tl.constexpr(64)
MERGED_ROWS = tl.constexpr(8)  # Each program that merges the parts takes so many rows of a context.
CHUNK = tl.constexpr(16)  # A wide pixel is projected this many channels at a time, or its factors would spill.


@triton.jit
def _matrix(weights: tl.tensor, index: tl.tensor, channels: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """These channels of one head's projection, [HEAD,channels]. `index` counts the heads of all four projections."""
    rows = index * HEAD + tl.arange(0, HEAD)
    return tl.load(weights + rows[:, None] * WIDTH + channels[None, :], channels[None, :] < WIDTH, 0.0)


@triton.jit
def _project(block: tl.tuple, weights: tl.tensor, index: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """One head's projection of a block from `_block`, [PIXELS,HEAD]."""
    x, rows, pixels, mean, inverse_sigma = block
    total = tl.zeros((rows.shape[0], HEAD), tl.float32)
    for start in range(0, WIDTH, CHUNK):
        channels = start + tl.arange(0, CHUNK)
        offsets, inside = places(rows, channels, pixels, WIDTH)
        chunk = tl.where(inside, (read(x + offsets, inside) - mean) * inverse_sigma, 0.0)
        total = add_product(total, chunk, tl.trans(_matrix(weights, index, channels, WIDTH)), weights.dtype.element_ty)
    return total


@triton.jit
def _block(x: tl.tensor, rows: tl.tensor, pixels: tl.tensor, WIDTH: tl.constexpr, CHANNELS: tl.constexpr) -> tuple:
    """These pixels of `x`, with what their channel norm subtracts and multiplies by."""
    offsets, inside = places(rows, tl.arange(0, CHANNELS), pixels, WIDTH)
    mean, inverse_sigma = spread_of(read(x + offsets, inside), inside, WIDTH)
    return x, rows, pixels, mean, inverse_sigma


@triton.jit
def _queries(block: tl.tuple, weights: tl.tensor, head: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    scores = _project(block, weights, head + QUERIES, WIDTH)
    shares = tl.exp(scores - tl.max(scores, 1, keep_dims=True))
    return shares / tl.sum(shares, 1, keep_dims=True)


@triton.jit
def _square(context: tl.tensor) -> tl.tensor:
    """The pointers to the first HEAD rows of a head's context."""
    return context + tl.arange(0, HEAD)[:, None] * HEAD + tl.arange(0, HEAD)[None, :]


@triton.jit
def _own_part(partials: tl.tensor) -> tl.tensor:
    """This program's context, in a grid of (parts, images, heads)."""
    return partials + ((tl.program_id(1) * HEADS + tl.program_id(2)) * tl.num_programs(0) + tl.program_id(0)) * CONTEXT


@triton.jit
def attention_gather(
    x: tl.tensor,
    weights: tl.tensor,
    pixels: tl.tensor,
    partials: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The first pass: an online softmax of the keys over one part of the pixels, and the values' sums under it."""
    head, sums = tl.program_id(2), tl.zeros((HEAD, HEAD), tl.float32)
    peaks, totals = tl.full((HEAD,), float("-inf"), tl.float32), tl.zeros((HEAD,), tl.float32)
    for start in range(tl.program_id(0) * PIXELS, pixels, tl.num_programs(0) * PIXELS):
        rows = start + tl.arange(0, PIXELS)
        block = _block(x, rows, pixels, WIDTH, CHANNELS)
        scores = tl.where(rows[:, None] < pixels, _project(block, weights, head + KEYS, WIDTH), float("-inf"))
        new_peaks = tl.maximum(peaks, tl.max(scores, 0))
        shares, decay = tl.exp(scores - new_peaks[None, :]), tl.exp(peaks - new_peaks)
        values = _project(block, weights, head + VALUES, WIDTH)
        sums = add_product(sums * decay[:, None], tl.trans(shares), values, weights.dtype.element_ty)
        peaks, totals = new_peaks, totals * decay + tl.sum(shares, 0)
    own = _own_part(partials)
    tl.store(_square(own), sums)
    tl.store(own + HEAD * HEAD + tl.arange(0, HEAD), peaks)
    tl.store(own + (HEAD + 1) * HEAD + tl.arange(0, HEAD), totals)


@triton.jit
def attention_merge(partials: tl.tensor, parts: tl.tensor, context: tl.tensor, SOFTMAX: tl.constexpr) -> None:
    """Merge the parts: under their SOFTMAX, or as plain sums. The grid is (groups of rows, images, heads)."""
    index, rows = (
        tl.program_id(1) * HEADS + tl.program_id(2),
        tl.program_id(0) * MERGED_ROWS + tl.arange(0, MERGED_ROWS),
    )
    each, cells = tl.arange(0, MOST_PARTS)[:, None], rows[:, None] * HEAD + tl.arange(0, HEAD)[None, :]
    sources, target = partials + (index * parts + each) * CONTEXT, context + index * CONTEXT
    sums = read(sources[:, :, None] + cells[None, :, :], each[:, :, None] < parts)
    if SOFTMAX:
        peaks = tl.load(sources + HEAD * HEAD + rows[None, :], each < parts, float("-inf"))
        peak = tl.max(peaks, 0)
        decay = tl.exp(peaks - peak[None, :])
        total = tl.sum(decay * read(sources + (HEAD + 1) * HEAD + rows[None, :], each < parts), 0)
        sums *= (decay / total[None, :])[:, :, None]
        tl.store(target + HEAD * HEAD + rows, peak)
        tl.store(target + (HEAD + 1) * HEAD + rows, total)
    tl.store(target + cells, tl.sum(sums, 0))


@triton.jit
def attention_spread(
    gradient: tl.tensor,
    x: tl.tensor,
    weights: tl.tensor,
    affine: tl.tensor,
    context: tl.tensor,
    pixels: tl.tensor,
    out: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The second pass, in which each pixel's queries weight the context.

    Given the `gradient` of that result, `out` gets the gradient of the output projection's product instead.
    """
    rows, channels = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), tl.arange(0, CHANNELS)
    block, y = _block(x, rows, pixels, WIDTH, CHANNELS), tl.zeros((PIXELS, CHANNELS), tl.float32)
    for head in range(HEADS):
        means = tl.load(_square(context + (tl.program_id(1) * HEADS + head) * CONTEXT))
        queries = _queries(block, weights, head, WIDTH)
        attended = add_product(tl.zeros((PIXELS, HEAD), tl.float32), queries, means, weights.dtype.element_ty)
        y = add_product(y, attended, _matrix(weights, head + OUT, channels, WIDTH), weights.dtype.element_ty)
    y, gain = y / pixels + read_channels(affine, channels, WIDTH), read_channels(affine + WIDTH, channels, WIDTH)
    offsets, inside = places(rows, channels, pixels, WIDTH)
    if gradient is None:
        mean, inverse_sigma = spread_of(y, inside, WIDTH)
        result = read(x + offsets, inside) + (y - mean) * inverse_sigma * gain
    else:
        result = channel_norm_backward(read(gradient + offsets, inside) * gain, y, inside, WIDTH) / pixels
    tl.store(out + offsets, result, inside)


@triton.jit
def attention_gather_gradient(
    to_product: tl.tensor,
    x: tl.tensor,
    weights: tl.tensor,
    pixels: tl.tensor,
    partials: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """One part of the context's gradient. `to_product` is from `attention_spread`."""
    head, sums = tl.program_id(2), tl.zeros((HEAD, HEAD), tl.float32)
    for start in range(tl.program_id(0) * PIXELS, pixels, tl.num_programs(0) * PIXELS):
        rows = start + tl.arange(0, PIXELS)
        queries = _queries(_block(x, rows, pixels, WIDTH, CHANNELS), weights, head, WIDTH)
        to_attended = _project((to_product, rows, pixels, 0.0, 1.0), weights, head + OUT, WIDTH)
        sums = add_product(sums, tl.trans(queries), to_attended, tl.float32)
    tl.store(_square(_own_part(partials)), sums)


@triton.jit
def _shares(block: tl.tuple, weights: tl.tensor, context: tl.tensor, head: tl.tensor, WIDTH: tl.constexpr) -> tl.tensor:
    """These pixels' shares in one head's softmax over the image, whose peak and total are in its `context`."""
    softmax = context + HEAD * HEAD + tl.arange(0, HEAD)[None, :]
    # No pixel of the image scores above the peak, but one past its end could.
    scores = tl.minimum(_project(block, weights, head + KEYS, WIDTH) - tl.load(softmax), 0.0)
    return tl.exp(scores) / tl.load(softmax + HEAD)


@triton.jit
def attention_backward(
    gradient: tl.tensor,
    to_product: tl.tensor,
    x: tl.tensor,
    weights: tl.tensor,
    context: tl.tensor,
    to_context: tl.tensor,
    pixels: tl.tensor,
    to_x: tl.tensor,
    WIDTH: tl.constexpr,
    CHANNELS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The gradient of `x`: through the queries, the keys, the values and the residual sum."""
    rows, channels = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS), tl.arange(0, CHANNELS)
    block, total = _block(x, rows, pixels, WIDTH, CHANNELS), tl.zeros((PIXELS, CHANNELS), tl.float32)
    zeros = tl.zeros((PIXELS, HEAD), tl.float32)
    # The queries have a loop of their own, since one loop for everything would spill registers.
    for head in range(HEADS):
        start = (tl.program_id(1) * HEADS + head) * CONTEXT
        queries = _queries(block, weights, head, WIDTH)
        to_attended = _project((to_product, rows, pixels, 0.0, 1.0), weights, head + OUT, WIDTH)
        to_queries = add_product(zeros, to_attended, tl.trans(tl.load(_square(context + start))), tl.float32)
        to_scores = queries * (to_queries - tl.sum(to_queries * queries, 1, keep_dims=True))
        total = add_product(total, to_scores, _matrix(weights, head + QUERIES, channels, WIDTH), tl.float32)
    # For the same reason the widest blocks' values have one too, at the price of projecting the keys twice.
    if WIDTH > 128:
        for head in range(HEADS):
            start = (tl.program_id(1) * HEADS + head) * CONTEXT
            shares = _shares(block, weights, context + start, head, WIDTH)
            to_values = add_product(zeros, shares, tl.load(_square(to_context + start)), tl.float32)
            total = add_product(total, to_values, _matrix(weights, head + VALUES, channels, WIDTH), tl.float32)
    for head in range(HEADS):
        start = (tl.program_id(1) * HEADS + head) * CONTEXT
        to_means, shares = tl.load(_square(to_context + start)), _shares(block, weights, context + start, head, WIDTH)
        if WIDTH <= 128:
            to_values = add_product(zeros, shares, to_means, tl.float32)
            total = add_product(total, to_values, _matrix(weights, head + VALUES, channels, WIDTH), tl.float32)

        # A softmax's backward pass needs a sum over the pixels, which the means already hold.
        to_shares = add_product(zeros, _project(block, weights, head + VALUES, WIDTH), tl.trans(to_means), tl.float32)
        to_scores = shares * (to_shares - tl.sum(to_means * tl.load(_square(context + start)), 1)[None, :])
        total = add_product(total, to_scores, _matrix(weights, head + KEYS, channels, WIDTH), tl.float32)
    offsets, inside = places(rows, channels, pixels, WIDTH)
    through_norm = channel_norm_backward(total, read(x + offsets, inside), inside, WIDTH)
    tl.store(to_x + offsets, read(gradient + offsets, inside) + through_norm, inside)
