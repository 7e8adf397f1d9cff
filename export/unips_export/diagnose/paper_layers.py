"""Each fused layer of the paper's network, beside the same work in PyTorch. Checks and benchmarks share these."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from unips_kernels import paper
from unips_model.heads import HEAD_WIDTH
from unips_model.paper.layers import EPSILON, GROUPS, Interaction, LinearAttention


@dataclass(frozen=True)
class Layer:
    """`plain` works in the type of its image. `backward` takes the result's gradient, and then the image."""

    plain: Callable[[Tensor], Tensor]
    fused: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor], Tensor]


def series(like: Tensor) -> Layer:
    width = like.shape[1]
    b, biases = torch.randn_like(like), torch.randn(2, width, 1, 1, device=like.device)

    def plain(a: Tensor) -> Tensor:
        return Interaction.terms((a + biases[0].to(a)).tanh(), (b.to(a) + biases[1].to(a)).tanh())

    def backward(gradient: Tensor, a: Tensor) -> Tensor:
        return paper.series_backward(torch.cat([gradient[:, :width], gradient[:, 2 * width :]], 1), a, b, biases)

    return Layer(plain, lambda a: paper.series(a, b, biases), backward)


def group_norm(like: Tensor) -> Layer:
    (batch, width), residual = like.shape[:2], torch.randn_like(like)
    bias = torch.randn(width, device=like.device)
    gain, offset = torch.randn(batch, 2 * width, 1, 1, device=like.device).chunk(2, 1)

    def plain(x: Tensor) -> Tensor:
        normalised = F.group_norm(x + bias.to(x)[:, None, None], GROUPS, eps=EPSILON)
        return F.silu(normalised * gain.to(x) + offset.to(x)) + residual.to(x)

    return Layer(
        plain,
        lambda x: paper.norm_silu(x, bias, paper.norm_sums(x, bias), gain, offset, residual),
        lambda gradient, x: paper.norm_backward(gradient, x, bias, paper.norm_sums(x, bias), gain, offset),
    )


def gelu(like: Tensor) -> Layer:
    bias = torch.randn(like.shape[1], device=like.device)
    return Layer(
        lambda x: F.gelu(x + bias.to(x)[:, None, None]),
        lambda x: paper.gelu(x, bias),
        lambda gradient, x: paper.gelu_backward(gradient, x, bias),
    )


def linear_attention(like: Tensor) -> Layer:
    module = LinearAttention(like.shape[1]).to(like.device).requires_grad_(False)
    assert module.out.bias is not None
    # The layer divides by the number of pixels, so under smaller weights its bias would hide it.
    module.out.weight.mul_(4 * like[0, 0].numel())
    module.qkv.weight.mul_(3)
    module.out_norm.gain.normal_(1, 0.2)
    queries, keys, values = module.qkv.weight.flatten(1).chunk(3)
    weights = torch.stack([queries, keys, values * HEAD_WIDTH**-0.5, module.out.weight.flatten(1).T]).to(like.dtype)
    affine = torch.stack([module.out.bias, module.out_norm.gain.flatten()])
    return Layer(
        lambda x: module.to(x.dtype)(x),
        lambda x: paper.attention(x, weights, affine, paper.attention_context(x, weights)),
        lambda gradient, x: paper.attention_backward(gradient, x, weights, affine, paper.attention_context(x, weights)),
    )


LAYERS = {"series": series, "group norm": group_norm, "GELU": gelu, "linear attention": linear_attention}
