"""MiT: from an image of any band count to its mapping into the latent space."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.mapping import EXPERTS, LatentMapping, cayley
from unips_model.nano.config import NanoConfig
from unips_model.nano.layers import sinusoids


def patch_positions(rows: int, columns: int, width: int, device: torch.device) -> Tensor:
    """[rows,columns,width]. Positions are fractions of the image, so that training crops and scenes share them."""
    y, x = (sinusoids((torch.arange(n, device=device) + 0.5) * 8 / n, width // 2) for n in (rows, columns))
    return F.pad(y, (0, width // 2))[:, None] + F.pad(x, (width // 2, 0))


class Attention(nn.Module):
    def __init__(self, config: NanoConfig) -> None:
        super().__init__()
        self.heads = config.mit_heads
        inner = config.mit_heads * config.mit_head_width
        self.query, self.key, self.value = (nn.Linear(config.mit_width, inner, bias=False) for _ in range(3))
        self.out = nn.Linear(inner, config.mit_width)

    def forward(self, queries: Tensor, tokens: Tensor) -> Tensor:
        q, k, v = (
            x.unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for x in (self.query(queries), self.key(tokens), self.value(tokens))
        )
        return self.out(F.scaled_dot_product_attention(q, k, v).transpose(1, 2).flatten(2))


class Layer(nn.Module):
    def __init__(self, config: NanoConfig) -> None:
        super().__init__()
        width = config.mit_width
        self.norm = nn.LayerNorm(width)
        self.attention = Attention(config)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, config.mit_mlp), nn.GELU(), nn.Linear(config.mit_mlp, width)
        )

    def forward(self, tokens: Tensor) -> Tensor:
        normed = self.norm(tokens)
        tokens = tokens + self.attention(normed, normed)
        return tokens + self.mlp(tokens)


class Experts(nn.Module):
    """Sixteen gated two-layer MLPs, run side by side: [N,width] → [N,16,C]."""

    def __init__(self, config: NanoConfig) -> None:
        super().__init__()
        self.gate, self.hidden = (nn.Linear(config.mit_width, EXPERTS * config.expert_width) for _ in range(2))
        # Small rows start every mapping near [I | 0], whichever experts are chosen.
        self.out = nn.Parameter(1e-3 * torch.randn(EXPERTS, config.expert_width, config.latent))

    def forward(self, summary: Tensor) -> Tensor:
        hidden = (F.silu(self.gate(summary)) * self.hidden(summary)).unflatten(1, (EXPERTS, -1))
        return (hidden.transpose(0, 1) @ self.out).transpose(0, 1)


class MiT(nn.Module):
    def __init__(self, config: NanoConfig) -> None:
        super().__init__()
        width = config.mit_width
        self.embed = nn.Conv2d(1, width, config.mit_patch, config.mit_patch)
        self.band_positions = nn.Parameter(0.02 * torch.randn(EXPERTS, 1, width))
        self.layers = nn.Sequential(*(Layer(config) for _ in range(config.mit_depth)), nn.LayerNorm(width))
        self.query = nn.Parameter(torch.randn(1, 1, width))
        self.pool = Attention(config)
        self.router = nn.Linear(width, EXPERTS)
        self.experts = Experts(config)

    def summarise(self, ms: Tensor) -> Tensor:
        """The upsampled MS [N,B,H,W] → h, [N,width]."""
        batch, bands = ms.shape[:2]
        patches = self.embed(ms.flatten(0, 1)[:, None]).permute(0, 2, 3, 1)
        _, rows, columns, width = patches.shape
        patches = patches + patch_positions(rows, columns, width, ms.device)
        tokens = patches.reshape(batch, bands, rows * columns, width) + self.band_positions[:bands]
        return self.pool(self.query.expand(batch, -1, -1), self.layers(tokens.flatten(1, 2)))[:, 0]

    def forward(self, ms: Tensor) -> LatentMapping:
        summary = self.summarise(ms)
        logits = self.router(summary)
        chosen = logits.argsort(dim=1, descending=True, stable=True)[:, : ms.shape[1]]
        rows = self.experts(summary).take_along_dim(chosen[..., None], 1)
        return LatentMapping(*cayley(rows), logits.softmax(1))
