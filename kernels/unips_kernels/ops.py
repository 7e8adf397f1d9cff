"""The kernels as PyTorch custom ops, with autograd. CPU tensors need TRITON_INTERPRET=1 before Triton is imported."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from unips_kernels import catalogue
from unips_kernels.cayley import BANDS
from unips_kernels.interaction import BETA

PRECISIONS = {torch.float32: "fp32", torch.float16: "fp16", torch.bfloat16: "bf16"}


def _on_device(tensor: Tensor) -> AbstractContextManager[Any]:
    """Make the tensor's GPU the current one. Triton launches on that, wherever the tensors are."""
    return torch.cuda.device(tensor.device) if tensor.is_cuda else nullcontext()


def _precision(a: Tensor, b: Tensor, weight: Tensor) -> str:
    """Check the interaction's arguments, and return the name of their precision."""
    if a.dtype not in PRECISIONS or {b.dtype, weight.dtype} != {a.dtype}:
        raise TypeError(f"the interaction takes all fp32, all fp16 or all bf16, not {a.dtype, b.dtype, weight.dtype}")
    if a.ndim != 4 or a.shape != b.shape or weight.shape != (a.shape[1], 4 * a.shape[1]):
        raise ValueError(f"expected two images [N,D,H,W] and a weight [D,4D], not {a.shape, b.shape, weight.shape}")
    return PRECISIONS[a.dtype]


@torch.library.custom_op("unips::interaction", mutates_args=())
def interaction(a: Tensor, b: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """Two images [N,D,H,W], a weight [D,4D] and a bias [D] → [N,D,H,W]."""
    kernel = catalogue.forward(a.shape[1], _precision(a, b, weight))
    if bias.shape != weight.shape[:1]:
        raise ValueError(f"expected a bias [{len(weight)}], not {bias.shape}")
    out, pixels = a.new_empty(a.shape), a.shape[2] * a.shape[3]
    with _on_device(a):
        kernel.launch(kernel.grid(len(a), pixels), *(x.contiguous() for x in (a, b, weight, bias)), pixels, out)
    return out


@torch.library.custom_op("unips::interaction_backward", mutates_args=())
def interaction_backward(gradient: Tensor, a: Tensor, b: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The gradient of `interaction`'s result → those of `a` and `b`."""
    kernel = catalogue.backward(a.shape[1], _precision(a, b, weight))
    if gradient.shape != a.shape:
        raise ValueError(f"expected a gradient {a.shape}, not {gradient.shape}")
    to_a, to_b, pixels = a.new_empty(a.shape), a.new_empty(a.shape), a.shape[2] * a.shape[3]
    with _on_device(a):
        inputs = (x.contiguous() for x in (gradient, a, b, weight))
        kernel.launch(kernel.grid(len(a), pixels), *inputs, pixels, to_a, to_b)
    return to_a, to_b


@torch.library.custom_op("unips::cayley", mutates_args=())
def cayley(rows: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Rows [N,16,C] and a mask [N,16] that is 1 for each band → T [N,16,C] and T* [N,C,16]."""
    if {rows.dtype, mask.dtype} != {torch.float32}:
        raise TypeError(f"the Cayley solve takes fp32 only, not {rows.dtype, mask.dtype}")
    if rows.ndim != 3 or not rows.shape[2] >= rows.shape[1] == BANDS.value or mask.shape != rows.shape[:2]:
        raise ValueError(f"expected rows [N,16,C] with C ≥ 16 and a mask [N,16], not {rows.shape, mask.shape}")
    kernel, mapping, inverse = (
        catalogue.cayley(rows.shape[2]),
        rows.new_empty(rows.shape),
        rows.new_empty(rows.mT.shape),
    )
    with _on_device(rows):
        kernel.launch(kernel.grid(len(rows)), rows.contiguous(), mask.contiguous(), mapping, inverse)
    return mapping, inverse


interaction.register_fake(lambda a, b, weight, bias: a.new_empty(a.shape))
interaction_backward.register_fake(lambda gradient, a, b, weight: (a.new_empty(a.shape), a.new_empty(a.shape)))
cayley.register_fake(lambda rows, mask: (rows.new_empty(rows.shape), rows.new_empty(rows.mT.shape)))


def _interaction_gradients(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    """Autograd's backward pass of `interaction`: the gradients of `a`, `b`, the weight and the bias."""
    a, b, weight = ctx.saved_tensors
    to_weight = to_bias = None
    if ctx.needs_input_grad[2]:  # only in training, and a term at a time
        u, w, g = a.float().tanh(), b.float().tanh(), gradient.float()
        terms = u, w, (u * w).exp(), 1 / (1 - BETA.value * u * w)
        to_weight = torch.cat([torch.einsum("nohw,nihw->oi", g, term) for term in terms], 1).to(weight.dtype)
    if ctx.needs_input_grad[3]:
        to_bias = gradient.sum((0, 2, 3))
    return *interaction_backward(gradient, a, b, weight), to_weight, to_bias


def _cayley_gradients(ctx: Any, to_mapping: Tensor, to_inverse: Tensor) -> tuple[Tensor, None]:
    """Autograd's backward pass of `cayley`. It needs no solve: (TTᵀ)⁻¹ is T*ᵀT*, and (I + A)⁻¹ is (Q + I)/2."""
    mask, mapping, inverse = ctx.saved_tensors
    bands, extra = BANDS.value, (0, mapping.shape[2] - BANDS.value)
    unreached = to_inverse.mT - to_inverse.mT @ inverse @ mapping
    total = (to_mapping - inverse.mT @ to_inverse @ inverse.mT + inverse.mT @ inverse @ unreached) * mask[..., None]
    square = mask[..., None] * mask[:, None]
    solved = (mapping[..., :bands] * square + torch.diag_embed(mask)).mT / 2
    to_skew = -2 * solved @ (total[..., :bands] * square) @ solved
    return total * (1 - F.pad(square, extra)) + F.pad(to_skew - to_skew.mT, extra), None


interaction.register_autograd(
    _interaction_gradients, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs[:3])
)
cayley.register_autograd(
    _cayley_gradients, setup_context=lambda ctx, inputs, output: ctx.save_for_backward(inputs[1], *output)
)
