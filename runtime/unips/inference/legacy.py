"""Running bundles of version 1, whose graphs take and give the latent image and not the bands."""

from collections.abc import Mapping

import numpy as np

from unips.arrays import Array
from unips.inference.backends.base import Backend, Graph, Tensor
from unips.inference.bundle import ModelInfo


def _to_latent(images: Array, mapping: Array) -> Array:
    """Multiply each pixel of [N,B,H,W] by [N,B,C], into the channels-last memory that convolutions read."""
    pixels = images.reshape(*images.shape[:2], -1).swapaxes(1, 2) @ mapping
    return np.moveaxis(pixels.reshape(len(images), *images.shape[2:], -1), 3, 1)


def _to_bands(latent: Array, inverse: Array) -> Array:
    """Multiply each pixel of [N,C,H,W] by [N,C,B]."""
    bands = inverse.swapaxes(1, 2) @ latent.reshape(*latent.shape[:2], -1)
    return bands.reshape(len(latent), -1, *latent.shape[2:])


class _Version1Backend:
    """Gives the `condition` and `decode` graphs their current ports, by applying T and T* on the host."""

    def __init__(self, inner: Backend, lean: bool) -> None:
        self.inner, self.lean, self.specialises = inner, lean, inner.specialises

    def load(self, graph: str, streams: int) -> Graph:
        run = self.inner.load(graph, streams)

        def condition(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            projected = {"latent": _to_latent(feeds["ms"], feeds["mapping"])}
            if self.lean:
                projected["gains"] = _to_latent(feeds["gains"], feeds["mapping"])
            return run({**feeds, **projected})

        def decode(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return {"change": _to_bands(self.inner.fetch(run(feeds)["offset"]), feeds["inverse"])}

        return {"condition": condition, "decode": decode}.get(graph, run)

    def fetch(self, tensor: Tensor) -> Array:
        return tensor if isinstance(tensor, np.ndarray) else self.inner.fetch(tensor)


def upgrade_backend(info: ModelInfo, backend: Backend) -> Backend:
    """A back end whose graphs have the current ports, whichever version its bundle has."""
    return backend if info.takes_bands else _Version1Backend(backend, info.lean)
