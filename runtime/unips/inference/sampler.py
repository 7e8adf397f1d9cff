"""The bridge's sampler, over any back end. Local runs and the server share it."""

import math
import threading
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol, Self

import numpy as np

from unips.arrays import Array
from unips.inference.backends.base import Backend, FusingBackend, Graph, Tensor
from unips.inference.bundle import NANO, ModelInfo
from unips.inference.legacy import upgrade_backend

POINTS = 1000
_SUMS = np.concatenate([[0], np.linspace(1e-4, 0.02, POINTS).cumsum()])  # These are θ̄(0:t), from t = −1.


def schedule(steps: int, reuse: bool = False) -> list[tuple[int, float, float]]:
    """For each step: t, and the two factors in  z_s − z_T = keep·(z_t − z_T) + weight·(ẑ_0 − z_T).

    With `reuse`, the first prediction serves the whole first half, where Θ is near 0. Steps that share
    a prediction add up to one long step.
    """

    def theta(t: int) -> float:
        return math.sinh(_SUMS[-1] - _SUMS[t + 1]) / math.sinh(_SUMS[-1])

    def sigma(t: int) -> float:  # This leaves out the factor √(2λ), which cancels.
        return math.sqrt(math.sinh(_SUMS[t + 1]) * theta(t))

    rows, points = [], [i for i in range(steps, -1, -1) if not reuse or i == steps or 2 * i <= steps + 1]
    for t, s in pairwise(POINTS * i // steps - 1 for i in points):
        keep = sigma(s) / sigma(t) if sigma(t) else 0.0
        rows.append((t, keep, theta(s) - theta(t) * keep))
    return rows


@dataclass(frozen=True)
class SamplerInputs:
    """One run of the bridge over a batch of tiles, in the network's own units.

    `guidance` is empty for a plain run. `unips.fusion.guidance` builds it for a guided one.
    """

    # For `nano`, `fusion.inputs.network_inputs` defines the first three. The paper's network reads x↑ and the PAN.
    ms: Array  # [N,B,H,W]
    conditioning: Array  # [N,2+B,H,W], or the PAN alone
    optics: Array  # [N,5], for a model that reads them
    mapping: Array  # T, [N,B,C]
    inverse: Array  # T*, [N,C,B]
    steps: int
    guidance: Mapping[str, Array] = field(default_factory=dict)
    reuse: bool = False


class Network(Protocol):
    """The model as a scene sees it, in this process or behind a server."""

    @property
    def specialises(self) -> bool:
        """Whether it runs one shape of tile faster than many."""

    @property
    def info(self) -> ModelInfo: ...

    def with_streams(self, count: int) -> "Network":
        """The same network, set up for `count` threads to call at once. They divide its cores among them."""

    def mapping(self, mosaic: Array) -> tuple[Array, Array]:
        """A batch of mosaics → T [N,B,C] and T* [N,C,B]."""

    def sample(self, inputs: SamplerInputs) -> tuple[Array, Array]:
        """The change to `inputs.ms`, [N,B,H,W]; and ‖r‖ at each step, [N,steps], which is 0 if unguided.

        The change may be read-only, and holds until this thread samples again.
        """


def _project(images: Array, matrices: Array) -> Array:
    """Multiply each pixel of [N,B,H,W], as a row, by its image's matrix in [N,B,C]."""
    flat = matrices.swapaxes(1, 2) @ images.reshape(*images.shape[:2], -1)
    return flat.reshape(len(images), -1, *images.shape[2:])


def trim_mapping(mapping: Array, inverse: Array, bands: int) -> tuple[Array, Array]:
    """T and T* for so many bands. The `mit` graph pads them to 16."""
    return mapping[:, :bands].copy(), inverse[:, :, :bands].copy()


class Sampler:
    """The `Network` in this process. It loads each graph on first use."""

    def __init__(self, info: ModelInfo, backend: Backend) -> None:
        self.info, self.specialises = info, backend.specialises
        self.backend = upgrade_backend(info, backend)
        self._graphs: dict[tuple[str, int], Graph] = {}
        self._lock = threading.Lock()
        self._streams = 1
        self._has_single_step = isinstance(backend, FusingBackend) and backend.has_single_step

    def with_streams(self, count: int) -> Self:
        view = copy(self)  # It shares the back end and the loaded graphs.
        view._streams = count
        return view

    def _graph(self, name: str) -> Graph:
        with self._lock:
            if (name, self._streams) not in self._graphs:
                self._graphs[name, self._streams] = self.backend.load(name, self._streams)
            return self._graphs[name, self._streams]

    def mapping(self, mosaic: Array) -> tuple[Array, Array]:
        if self.info.family != NANO:
            self.info.check_sides(dict(zip(("images", "mosaic_height", "mosaic_width"), mosaic.shape[1:], strict=True)))
        outputs = self.with_streams(1)._graph("mit")({"mosaic": mosaic})
        mapping, inverse = (self.backend.fetch(outputs[name]) for name in ("mapping", "inverse"))
        return trim_mapping(mapping, inverse, self.info.mosaic_bands(mosaic.shape))

    def _fixed_inputs(self, inputs: SamplerInputs) -> dict[str, Tensor]:
        """What the UNet reads that does not change from step to step."""
        pan, gains = inputs.conditioning[:, : 2 if self.info.lean else 1], inputs.conditioning[:, 2:]
        return {"ms": inputs.ms, "pan": pan, "gains": gains, "mapping": inputs.mapping}

    def _change(self, state: Tensor, inputs: SamplerInputs) -> Array:
        """The last state, in the bands."""
        if inputs.guidance and self.info.family == NANO:  # Its guided state is not in the form that `decode` takes.
            return _project(self.backend.fetch(state), inputs.inverse)
        outputs = self._graph("decode")({"state": state, "inverse": inputs.inverse})
        return self.backend.fetch(outputs["change"])

    def sample(self, inputs: SamplerInputs, before_step: Callable[[], None] = lambda: None) -> tuple[Array, Array]:
        info, (batch, _, height, width) = self.info, inputs.ms.shape
        fixed, norms = self._fixed_inputs(inputs), np.zeros((batch, inputs.steps), np.float32)
        if self._has_single_step and inputs.steps == 1 and not inputs.guidance:
            before_step()
            outputs = self._graph("single_step")(fixed | {"optics": inputs.optics, "inverse": inputs.inverse})
            return self.backend.fetch(outputs["change"]), norms
        feeds: dict[str, Tensor] = {**self._graph("condition")(fixed), **inputs.guidance, "optics": inputs.optics}

        def scalar(value: float | Array) -> Array:
            return np.full(batch, value, np.float32).reshape(batch, 1, 1, 1)

        channels, downscale = (info.latent, 1) if inputs.guidance else (info.state_channels, info.state_shrink)
        feeds["state"] = np.broadcast_to(np.float32(0), (batch, channels, height // downscale, width // downscale))
        step = self._graph("guided_step" if inputs.guidance else "step")
        for index, (time, keep, weight) in enumerate(schedule(inputs.steps, inputs.reuse)):
            before_step()
            feeds.update(time=np.full((batch, 1), time, np.int32), keep=scalar(keep), weight=scalar(weight))
            if inputs.guidance:
                feeds["divisor"] = scalar(inputs.guidance["divisors"][:, index])
            outputs = step(feeds)
            feeds["state"] = outputs["next_state"]
            if inputs.guidance:
                norms[:, index] = self.backend.fetch(outputs["norm"]).ravel()

        return self._change(feeds["state"], inputs), norms
