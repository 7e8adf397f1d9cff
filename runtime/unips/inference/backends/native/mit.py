"""MiT in NumPy. A lean model's is so small that this is done long before OpenVINO would have loaded.

It follows `unips_model.nano.mit`, and reads the weights under that module's names.
"""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from safetensors import safe_open

from unips.arrays import Array, Points
from unips.inference.bundle import WEIGHTS, Bundle

EPSILON = 1e-5  # PyTorch's LayerNorm has the same.


def _erf(x: Points) -> Points:
    return np.fromiter(map(math.erf, x.ravel().tolist()), float, x.size).reshape(x.shape)


@lru_cache(maxsize=4)
def _patch_positions(side: int, width: int) -> Points:
    """[side·side,width]: the sinusoids of each patch's row, and then of its column."""
    frequencies = np.exp(np.arange(width // 4) * (-math.log(10_000) / (width // 4)))
    angles = np.outer((np.arange(side) + 0.5) * 8 / side, frequencies)
    sinusoids = np.hstack([np.sin(angles), np.cos(angles)])
    return np.hstack([sinusoids.repeat(side, 0), np.tile(sinusoids, (side, 1))])


def _cayley(rows: Points) -> tuple[Points, Points]:
    """The experts' rows [B,C] → T and its right inverse T*."""
    square, rest = np.hsplit(rows, [len(rows)])
    skew, identity = square - square.T, np.eye(len(rows))
    forward = np.hstack([np.linalg.solve(identity + skew, identity - skew), rest])
    return forward, np.linalg.solve(forward @ forward.T, forward).T


class SmallMiT:
    """It takes and gives the tensors of the `mit` graph."""

    def __init__(self, bundle: Bundle) -> None:
        config = bundle.manifest["checkpoint"]["config"]
        self.heads, self.depth = config["mit_heads"], config["mit_depth"]
        with safe_open(bundle.file(WEIGHTS), "np") as file:
            names = [name for name in list(file.keys()) if name.startswith("mit.")]
            self.weights = {name.removeprefix("mit."): file.get_tensor(name).astype(np.float64) for name in names}

    def _linear(self, x: Points, name: str) -> Points:
        return x @ self.weights[f"{name}.weight"].T + self.weights.get(f"{name}.bias", 0)

    def _norm(self, x: Points, name: str) -> Points:
        standard = (x - x.mean(1, keepdims=True)) / np.sqrt(x.var(1, keepdims=True) + EPSILON)
        return standard * self.weights[f"{name}.weight"] + self.weights[f"{name}.bias"]

    def _attend(self, queries: Points, tokens: Points, name: str) -> Points:
        q, k, v = (
            self._linear(x, f"{name}.{part}").reshape(len(x), self.heads, -1).swapaxes(0, 1)
            for x, part in ((queries, "query"), (tokens, "key"), (tokens, "value"))
        )
        scores = q / math.sqrt(q.shape[2]) @ k.swapaxes(1, 2)
        shares = np.exp(scores - scores.max(2, keepdims=True))
        attended = shares @ v / shares.sum(2, keepdims=True)
        return self._linear(attended.swapaxes(0, 1).reshape(len(queries), -1), f"{name}.out")

    def _summarise(self, mosaic: Array) -> Points:
        """[B,256,256] → h, [1,width]."""
        width, _, _, patch = (embed := self.weights["embed.weight"]).shape
        bands, side = len(mosaic), mosaic.shape[1] // patch
        patches = mosaic.reshape(bands, side, patch, side, patch).swapaxes(2, 3).reshape(bands, side * side, -1)
        tokens = patches @ embed.reshape(width, -1).T + self.weights["embed.bias"] + _patch_positions(side, width)
        tokens = (tokens + self.weights["band_positions"][:bands]).reshape(-1, width)
        for layer in (f"layers.{index}" for index in range(self.depth)):
            normed = self._norm(tokens, f"{layer}.norm")
            tokens = tokens + self._attend(normed, normed, f"{layer}.attention")
            hidden = self._linear(self._norm(tokens, f"{layer}.mlp.0"), f"{layer}.mlp.1")
            tokens = tokens + self._linear(hidden * (1 + _erf(hidden / math.sqrt(2))) / 2, f"{layer}.mlp.3")
        return self._attend(self.weights["query"][0], self._norm(tokens, f"layers.{self.depth}"), "pool")

    def _rows(self, mosaic: Array) -> Points:
        """[B,C]: the row that each band's expert gives."""
        summary, out = self._summarise(mosaic), self.weights["experts.out"]
        chosen = np.argsort(-self._linear(summary, "router")[0], kind="stable")[: len(mosaic)]
        gate = self._linear(summary, "experts.gate")
        hidden = gate * (1 + np.tanh(gate / 2)) / 2 * self._linear(summary, "experts.hidden")
        return (hidden.reshape(len(out), 1, -1) @ out)[chosen, 0]

    def __call__(self, feeds: Mapping[str, Array]) -> dict[str, Array]:
        (batch, bands), (experts, _, latent) = feeds["mosaic"].shape[:2], self.weights["experts.out"].shape
        mapping = np.zeros((batch, experts, latent), np.float32)
        inverse = np.zeros((batch, latent, experts), np.float32)
        for index, mosaic in enumerate(feeds["mosaic"]):
            mapping[index, :bands], inverse[index, :, :bands] = _cayley(self._rows(mosaic))
        return {"mapping": mapping, "inverse": inverse}
