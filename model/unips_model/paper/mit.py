"""MiT, the modality-interleaved transformer: from an image of any band count to its mapping into the latent space."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.mapping import EXPERTS, LatentMapping, cayley, identity_and_softmax
from unips_model.paper.config import PaperConfig

PATCH = 32
POSITIONS = 32  # An image has at most this many patches along a side.
HEAD_WIDTH = 64


class Attention(nn.Module):
    """Attention with no norm, and no division by √d."""

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        inner = config.mit_heads * HEAD_WIDTH
        self.query = nn.Linear(config.mit_width, inner, bias=False)
        self.key_value = nn.Linear(config.mit_width, 2 * inner, bias=False)
        self.out = nn.Linear(inner, config.mit_width, bias=False)

    def forward(self, queries: Tensor, tokens: Tensor) -> Tensor:
        projected = self.query(queries), *self.key_value(tokens).chunk(2, -1)
        q, k, v = (x.unflatten(-1, (-1, HEAD_WIDTH)).transpose(1, 2) for x in projected)
        return self.out(F.scaled_dot_product_attention(q, k, v, scale=1).transpose(1, 2).flatten(2))


class Layer(nn.Module):
    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        width = config.mit_width
        self.attention = Attention(config)
        self.mlp = nn.Sequential(nn.Linear(width, config.mit_mlp), nn.GELU(), nn.Linear(config.mit_mlp, width))

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens + self.attention(tokens, tokens)
        return tokens + self.mlp(tokens)


class Expert(nn.Module):
    """A gated MLP, which turns the summary h into one row of the mapping."""

    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.gate, self.up = (nn.Linear(config.mit_width, config.expert_width, bias=False) for _ in range(2))
        self.down = nn.Linear(config.expert_width, config.latent, bias=False)

    def forward(self, summary: Tensor) -> Tensor:
        return F.relu(self.down(F.silu(self.gate(summary)) * self.up(summary)))


def choose_experts(logits: Tensor, bands: int) -> Tensor:
    """[N,16] → [N,B]: the best B − 1 experts by rising index, and then the B-th best.

    The authors' code takes an unsorted top-k. This is its order on CUDA, so it is what trained weights have learnt.
    """
    best = logits.argsort(dim=1, descending=True, stable=True)[:, :bands]
    return torch.cat([best[:, :-1].sort(1).values, best[:, -1:]], 1)


class MiT(nn.Module):
    def __init__(self, config: PaperConfig) -> None:
        super().__init__()
        self.is_cayley, width = config.mapping == "cayley", config.mit_width
        self.embed = nn.Linear(PATCH * PATCH, width)
        self.row_positions, self.column_positions = (nn.Parameter(torch.randn(POSITIONS, width)) for _ in range(2))
        self.layers = nn.Sequential(*(Layer(config) for _ in range(config.mit_depth)))
        self.query = nn.Parameter(torch.randn(width))
        self.pool = Attention(config)
        self.router = nn.Linear(width, EXPERTS, bias=False)
        self.experts = nn.ModuleList(Expert(config) for _ in range(EXPERTS))

    def summarise(self, images: Tensor) -> Tensor:
        """[N,images,H,W] → h, [N,width]. The tokens go by row, then column, then image."""
        patches = images.unfold(2, PATCH, PATCH).unfold(3, PATCH, PATCH).permute(0, 2, 3, 1, 4, 5)
        batch, rows, columns, count = patches.shape[:4]
        # Token i gets the position of patch i mod (rows·columns). That is not its own, but it is the authors' rule.
        positions = (self.row_positions[:rows, None] + self.column_positions[:columns]).flatten(0, 1).repeat(count, 1)
        tokens = self.layers(self.embed(patches.reshape(batch, -1, PATCH * PATCH)) + positions)
        query = self.query.expand(batch, 1, -1)
        return (query + self.pool(query, tokens))[:, 0]

    def forward(self, images: Tensor) -> LatentMapping:
        """`images` [N,1+B,H,W] holds the PAN and then x↑. The paper's own version reads x↑ alone."""
        summary = self.summarise(images[:, 1:] if self.is_cayley else images)
        logits = self.router(summary)
        rows = torch.stack([expert(summary) for expert in self.experts], 1)
        rows = rows.take_along_dim(choose_experts(logits, images.shape[1] - 1)[..., None], 1)
        return LatentMapping(*(cayley if self.is_cayley else identity_and_softmax)(rows), logits.softmax(1))
