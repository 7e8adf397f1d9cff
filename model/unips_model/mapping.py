"""The mapping T from an image's bands into the latent space, and its right inverse T*."""

import os
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

EXPERTS = 16  # Each band takes one expert, so this is also the most bands that one mapping holds.


class LatentMapping(NamedTuple):
    forward: Tensor  # T, [N,B,C]
    inverse: Tensor  # T*, [N,C,B]
    scores: Tensor  # the router's, [N,16]


def use_kernels(x: Tensor) -> bool:
    """The fused kernels have never run on a GPU, so they wait for UNIPS_KERNELS=1."""
    interpreted = os.environ.get("TRITON_INTERPRET") == "1"
    return os.environ.get("UNIPS_KERNELS") == "1" and x.dtype != torch.float64 and (x.is_cuda or interpreted)


def project(image: Tensor, matrix: Tensor) -> Tensor:
    """Multiply each pixel of [N,B,H,W], as a row, by its image's matrix in [N,B,C]."""
    return (matrix.mT @ image.flatten(2)).unflatten(2, image.shape[2:])


def right_inverse(forward: Tensor) -> Tensor:
    """T* = Tᵀ(TTᵀ)⁻¹, so that T·T* = I."""
    return torch.linalg.solve(forward @ forward.mT, forward).mT


def cayley(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The experts' rows [Δ1 | Δ2], [N,B,C] → T = [Q | Δ2] and T*. Q is the Cayley transform of Δ1 − Δ1ᵀ."""
    bands = rows.shape[1]
    if use_kernels(rows):
        from unips_kernels import ops

        mask = (torch.arange(EXPERTS, device=rows.device) < bands).float().expand(len(rows), -1)
        forward, inverse = ops.cayley(F.pad(rows.float(), (0, 0, 0, EXPERTS - bands)), mask)
        return forward[:, :bands].to(rows.dtype), inverse[..., :bands].to(rows.dtype)
    square, rest = rows[..., :bands], rows[..., bands:]
    skew = square - square.mT
    identity = torch.eye(bands, dtype=rows.dtype, device=rows.device)
    forward = torch.cat([torch.linalg.solve(identity + skew, identity - skew), rest], -1)
    return forward, right_inverse(forward)


def identity_and_softmax(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The mapping of the authors' public code: T = [I | Δ2 under a softmax down each column], and T*."""
    batch, bands, _ = rows.shape
    identity = torch.eye(bands, dtype=rows.dtype, device=rows.device).expand(batch, -1, -1)
    forward = torch.cat([identity, rows[..., bands:].softmax(1)], -1)
    return forward, right_inverse(forward)
