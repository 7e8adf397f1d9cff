"""Our own CPU kernels, in fp32: Winograd convolutions, and attention and interaction that stay in the cache.

They run the graphs that have a program in the bundle. MiT and the guided step go to another back end.
"""

from collections.abc import Mapping

import numpy as np

from unips.arrays import Array
from unips.errors import BackendError
from unips.inference.backends.base import Backend, Graph, Tensor
from unips.inference.backends.native.library import library
from unips.inference.backends.native.ops import Ops
from unips.inference.backends.native.pool import Pool
from unips.inference.backends.native.program import Program
from unips.inference.bundle import Bundle, dim_sizes

PROGRAMS = "condition", "step", "decode"


def obstacle(bundle: Bundle | None) -> str | None:
    if bundle and "step.program" not in bundle.manifest["files"]:
        return f"{bundle.folder} has no programs for the native back end: build it again, with widths that divide by 16"
    kernels = library()
    return kernels if isinstance(kernels, str) else None


class Native:
    specialises = False

    def __init__(self, bundle: Bundle, threads: int, channels_last: bool, other: Backend) -> None:
        self.bundle, self.threads, self.channels_last, self.other = bundle, threads, channels_last, other
        self.pool, self.programs = Pool(), dict[str, Program]()

    def load(self, graph: str, lanes: int) -> Graph:
        if graph not in PROGRAMS:
            return self.other.load(graph, lanes)
        if isinstance(kernels := library(), str):
            raise BackendError(kernels)
        if graph not in self.programs:
            self.programs[graph] = Program(self.bundle.file(f"{graph}.program"))
        program, (inputs, outputs) = self.programs[graph], self.bundle.ports(graph)
        ops = Ops(kernels, self.pool, max(self.threads // lanes, 1))

        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            # The kernels trust their pointers, so nothing reaches them unchecked.
            sizes = dim_sizes(inputs, [feeds[port.name].shape for port in inputs])
            self.bundle.info.check_sides(sizes)
            given = {port.name: feeds[port.name].astype(port.numpy_type, copy=False) for port in inputs}
            images = [program.run(ops, {k: x[n : n + 1] for k, x in given.items()}) for n in range(sizes["batch"])]
            arrange = (lambda x: x) if self.channels_last else ops.channels_first
            parts = {port.name: [arrange(image[port.name]) for image in images] for port in outputs}
            return {name: each[0] if len(each) == 1 else np.concatenate(each) for name, each in parts.items()}

        return run

    def fetch(self, tensor: Tensor) -> Array:
        return tensor
