"""The blocks that only the earlier networks have: those with norms, and attention."""

from torch import Tensor, nn
from torch.nn import functional as F

from unips_model.heads import HEAD_WIDTH, HEADS
from unips_model.nano.layers import conv

GROUPS = 8


class ResidualBlock(nn.Module):
    """With `time_width`, the time embedding scales and shifts the first convolution's result.

    `second` is the side of the second convolution's kernel.
    """

    def __init__(self, inputs: int, outputs: int, time_width: int = 0, lean: bool = False, second: int = 3) -> None:
        super().__init__()
        self.first: nn.Module = conv(inputs, outputs, 3)
        self.norm = nn.Identity() if lean else nn.GroupNorm(GROUPS, outputs)
        self.film = nn.Linear(time_width, 2 * outputs) if time_width else None
        self.second = nn.Sequential(conv(outputs, outputs, second))
        if not lean:
            self.second.extend([nn.GroupNorm(GROUPS, outputs), nn.SiLU()])
        self.skip: nn.Module = nn.Identity() if inputs == outputs else conv(inputs, outputs, 1)

    def branch(self, first: Tensor, time: Tensor | None) -> Tensor:
        """All that follows the first convolution."""
        h = self.norm(first)
        if self.film is not None:
            scale, shift = self.film(time)[..., None, None].chunk(2, 1)
            h = h * (1 + scale) + shift
        return self.second(F.silu(h))

    def forward(self, x: Tensor, time: Tensor | None = None) -> Tensor:
        return self.skip(x) + self.branch(self.first(x), time)


class SelfAttention(nn.Module):
    """Full attention between all pixels, added to its input."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.query, self.key, self.value = (conv(width, HEADS * HEAD_WIDTH, 1, bias=False) for _ in range(3))
        self.out = conv(HEADS * HEAD_WIDTH, width, 1)

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        """Each is [N,heads,head width,pixels]."""
        return F.scaled_dot_product_attention(q.mT, k.mT, v.mT).mT

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = (layer(x).flatten(2).unflatten(1, (HEADS, -1)) for layer in (self.query, self.key, self.value))
        return x + self.out(self.attend(q, k, v).reshape(x.shape[0], HEADS * HEAD_WIDTH, *x.shape[2:]))


class LinearAttention(SelfAttention):
    """Attention through one small context matrix for each head, at a cost linear in the pixels."""

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        context = k.softmax(3) @ v.mT
        return context.mT @ q.softmax(2)
