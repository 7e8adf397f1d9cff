"""The native back end: unips's own CPU kernels, with Winograd convolutions and fused attention.

It runs the graphs that have a program in the bundle. `nano`'s MiT runs in NumPy, and any other in OpenVINO.
In bf16, only the factors of direct matrix products are rounded. Images, sums and Winograd's products stay in fp32.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels.library import library
from unips.cpu_kernels.pool import Pool
from unips.errors import BackendError
from unips.inference.backends import openvino
from unips.inference.backends.base import NO_BF16, Backend, Choice, Graph, Tensor, is_zero
from unips.inference.backends.native.backward import GuidedOps
from unips.inference.backends.native.mit import SmallMiT
from unips.inference.backends.native.program import Program
from unips.inference.bundle import WEIGHTS, Bundle, Port, dim_sizes

FIRST_STEP = "first_step"  # This is `step` for a state of zeros, without the work that such a state makes needless.
SINGLE_STEP = "single_step"  # This is `condition`, one step and `decode` in one, so far fewer images are stored.
PROGRAMS = "condition", FIRST_STEP, SINGLE_STEP, "step", "decode", "guided_step"


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    if bundle and "step.program" not in bundle.manifest["files"]:
        return f"{bundle.folder} has no native programs: build it again, with widths that divide by 16, or use openvino"
    kernels = library()
    if isinstance(kernels, str):
        return kernels
    return NO_BF16 if precision == "bf16" and not kernels.has_bf16() else None


def ports_of(bundle: Bundle, graph: str) -> tuple[list[Port], list[Port]]:
    """As `Bundle.ports`, but for `single_step` too."""
    if graph != SINGLE_STEP:
        return bundle.ports(graph)
    (fixed, _), (of_step, _), (of_decode, outputs) = map(bundle.ports, ("condition", "step", "decode"))
    return fixed + [port for port in of_step + of_decode if port.name in ("optics", "inverse")], outputs


class Native:
    """Runs a bundle's programs, and hands any graph without one to the `other` back end."""

    specialises = False

    def __init__(self, bundle: Bundle, choice: Choice, other: Backend) -> None:
        self.bundle, self.choice, self.other = bundle, choice, other
        self.pool = Pool()
        self._program = cache(lambda name, bf16: Program(bundle.file(f"{name}.program"), bf16))

    def _has(self, program: str) -> bool:
        return f"{program}.program" in self.bundle.manifest["files"]

    @property
    def has_single_step(self) -> bool:
        return self._has(SINGLE_STEP)

    def load(self, graph: str, streams: int) -> Graph:
        # A Triton repository's bundle has no weights but those in its graphs.
        if graph == "mit" and self.bundle.info.lean and (self.bundle.folder / WEIGHTS).exists():
            return SmallMiT(self.bundle)
        if not self._has(graph):
            return self.other.load(graph, streams)
        if isinstance(kernels := library(), str):
            raise BackendError(kernels)
        bf16 = self.choice.precision == "bf16" and self.bundle.info.allows_half(graph)
        ops = GuidedOps(kernels, self.pool, max(self.choice.threads // streams, 1), bf16)
        inputs, outputs = ports_of(self.bundle, graph)

        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            # The kernels check no bounds, so every shape is checked here.
            sizes = dim_sizes(inputs, [feeds[port.name].shape for port in inputs])
            self.bundle.info.check_sides(sizes)
            is_first = graph == "step" and self._has(FIRST_STEP) and is_zero(feeds["state"])
            program = self._program(FIRST_STEP if is_first else graph, bf16)
            given = {port.name: feeds[port.name].astype(port.numpy_type, copy=False) for port in inputs}
            images = [program.run(ops, {k: x[n : n + 1] for k, x in given.items()}) for n in range(sizes["batch"])]
            results = {}
            for name in (port.name for port in outputs):
                each = [x[name] if self.choice.channels_last else ops.channels_first(x[name]) for x in images]
                results[name] = each[0] if len(each) == 1 else np.concatenate(each)
            return results

        return run

    def fetch(self, tensor: Tensor) -> Array:
        return tensor


def open_backend(bundle: Bundle, choice: Choice) -> Native:
    return Native(bundle, choice, openvino.open_backend(bundle, choice))
