"""The fused layers of the paper's network on PyTorch tensors: each allocates its results, and launches its kernels.

Images are [N,C,H,W]. They are made channels-last if they are not, and so are the results. Each layer has a function for
its gradient, since the exported graphs use no autograd. The modules that hold the kernels describe the other arguments.
"""

import torch
from torch import Tensor

from unips_kernels import catalogue, group_norm, linear_attention
from unips_kernels.catalogue import Kernel
from unips_kernels.ops import PRECISIONS

HEADS, HEAD = linear_attention.HEADS.value, linear_attention.HEAD.value


def _channels_last(image: Tensor) -> Tensor:
    return image.contiguous(memory_format=torch.channels_last)


def _new_image(like: Tensor, channels: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
    batch, own, height, width = like.shape
    return like.new_empty((batch, height, width, channels or own), dtype=dtype).permute(0, 3, 1, 2)


def _pixels(image: Tensor) -> int:
    return image.shape[2] * image.shape[3]


def _parts(kernel: Kernel, image: Tensor, most: int) -> int:
    """How many programs share an image's blocks."""
    return min(kernel.grid(1, _pixels(image))[0], most)


def _over_blocks(kernel: Kernel, like: Tensor, *inputs: Tensor) -> Tensor:
    """Launch a kernel that has a program for each block of its result."""
    out = _new_image(like)
    kernel.launch(kernel.grid(len(like), _pixels(like)), *inputs, _pixels(like), out)
    return out


def series(a: Tensor, b: Tensor, biases: Tensor) -> Tensor:
    """The interaction's four terms."""
    kernel, terms = catalogue.series_forward(a.shape[1], PRECISIONS[a.dtype]), _new_image(a, 4 * a.shape[1])
    kernel.launch(kernel.grid(len(a), _pixels(a)), _channels_last(a), _channels_last(b), biases, _pixels(a), terms)
    return terms


def series_backward(gradient: Tensor, a: Tensor, b: Tensor, biases: Tensor) -> Tensor:
    return _over_blocks(catalogue.series_backward(a.shape[1]), a, *map(_channels_last, (gradient, a, b)), biases)


def gelu(x: Tensor, bias: Tensor) -> Tensor:
    return _over_blocks(catalogue.gelu(x.shape[1], PRECISIONS[x.dtype]), x, _channels_last(x), bias)


def gelu_backward(gradient: Tensor, x: Tensor, bias: Tensor) -> Tensor:
    return _over_blocks(catalogue.gelu(x.shape[1], "fp32", "gradient"), x, *map(_channels_last, (gradient, x)), bias)


def bridge_update(x: Tensor, bias: Tensor, latent: Tensor, state: Tensor, keep: Tensor, weight: Tensor) -> Tensor:
    """The next state of a plain step. A guided step needs ẑ_0 itself, so this has no gradient."""
    kernel, next_state = catalogue.bridge_update(x.shape[1], PRECISIONS[x.dtype]), state.new_empty(state.shape)
    inputs = _channels_last(x), bias, _channels_last(latent), *(each.contiguous() for each in (state, keep, weight))
    kernel.launch(kernel.grid(len(x), _pixels(x)), *inputs, _pixels(x), next_state)
    return next_state


def _norm_grid(kernel: Kernel, x: Tensor) -> tuple[int, int, int]:
    return _parts(kernel, x, group_norm.MOST_PARTS.value), len(x), 1


def _step(gain: Tensor, offset: Tensor) -> int:
    """The values between one image's gains and the next's. They may be slices of a wider tensor, or shared by all."""
    if gain.stride()[:2] != offset.stride()[:2] or gain.stride(1) != 1:
        raise ValueError("a norm's gain and offset must be laid out alike, with their channels side by side")
    return gain.stride(0) if len(gain) > 1 else 0


def norm_sums(x: Tensor, bias: Tensor) -> Tensor:
    """The first pass of a group norm, whose result both `norm_silu` and `norm_backward` take."""
    kernel = catalogue.norm_sums(x.shape[1], PRECISIONS[x.dtype])
    grid = _norm_grid(kernel, x)
    sums = x.new_empty((len(x), grid[0], 2, group_norm.GROUPS.value), dtype=torch.float32)
    kernel.launch(grid, _channels_last(x), bias, _pixels(x), sums)
    return sums


def norm_silu(x: Tensor, bias: Tensor, sums: Tensor, gain: Tensor, offset: Tensor, *added: Tensor) -> Tensor:
    """SiLU(norm(x + bias) · gain + offset). `added` is nothing, a residual, or the PAN and its 1×1 convolution."""
    kernel = catalogue.norm_forward(x.shape[1], PRECISIONS[x.dtype], ("", "residual", "pan")[len(added)])
    out, sizes, added = _new_image(x), (_step(gain, offset), _pixels(x)), (*map(_channels_last, added[:1]), *added[1:])
    kernel.launch(_norm_grid(kernel, x), _channels_last(x), bias, sums, gain, offset, *added, *sizes, out)
    return out


def modulated_silu(x: Tensor, gain: Tensor, offset: Tensor, half: bool = False) -> Tensor:
    """SiLU(x · gain + offset) of an fp32 image. With `half`, the result is fp16."""
    out = _new_image(x, dtype=torch.float16 if half else torch.float32)
    kernel = catalogue.norm_forward(x.shape[1], PRECISIONS[out.dtype], "hoisted")
    kernel.launch(_norm_grid(kernel, x), _channels_last(x), gain, offset, _step(gain, offset), _pixels(x), out)
    return out


def norm_backward(gradient: Tensor, x: Tensor, bias: Tensor, sums: Tensor, gain: Tensor, offset: Tensor) -> Tensor:
    first, second = (catalogue.norm_backward(x.shape[1], variant) for variant in ("sums", ""))
    inputs = *map(_channels_last, (gradient, x)), bias, sums, gain, offset, _step(gain, offset), _pixels(x)
    gradient_sums, to_x = torch.empty_like(sums), _new_image(x)
    first.launch(_norm_grid(first, x), *inputs, gradient_sums)
    second.launch(_norm_grid(second, x), *inputs, gradient_sums, to_x)
    return to_x


def _gather(name: str, *images: Tensor, weights: Tensor) -> Tensor:
    """Sum each part of the pixels into a context of its own, and merge those."""
    x = images[-1]
    kernel, merge = (
        catalogue.attention(name, x.shape[1], PRECISIONS[x.dtype]),
        catalogue.attention_merge(name == "gather"),
    )
    parts = _parts(kernel, x, linear_attention.MOST_PARTS.value)
    partials, context = (
        x.new_empty((len(x), HEADS, *axes, HEAD + 2, HEAD), dtype=torch.float32) for axes in ([parts], [])
    )
    kernel.launch((parts, len(x), HEADS), *images, weights, _pixels(x), partials)
    merge.launch((HEAD // linear_attention.MERGED_ROWS.value, len(x), HEADS), partials, parts, context)
    return context


def attention_context(x: Tensor, weights: Tensor) -> Tensor:
    """The first pass of linear attention, whose result both `attention` and its gradient take."""
    return _gather("gather", _channels_last(x), weights=weights)


def attention(x: Tensor, weights: Tensor, affine: Tensor, context: Tensor) -> Tensor:
    """`x` plus its linear attention."""
    return _over_blocks(
        catalogue.attention("spread", x.shape[1], PRECISIONS[x.dtype]), x, _channels_last(x), weights, affine, context
    )


def attention_backward(gradient: Tensor, x: Tensor, weights: Tensor, affine: Tensor, context: Tensor) -> Tensor:
    gradient, x = _channels_last(gradient), _channels_last(x)
    to_product = _over_blocks(
        catalogue.attention("spread_gradient", x.shape[1]), x, gradient, x, weights, affine, context
    )
    to_context = _gather("gather_gradient", to_product, x, weights=weights)
    return _over_blocks(
        catalogue.attention("backward", x.shape[1]), x, gradient, to_product, x, weights, context, to_context
    )
