"""What every back end offers: load a graph, run it, and fetch a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any, Protocol, runtime_checkable

from unips.arrays import Array
from unips.inference.backend_table import BACKEND_TABLE
from unips.inference.bundle import Bundle

# A NumPy array, or a back end's own handle to data that stays where it was made, such as on a GPU.
Tensor = Any
# Takes tensors by name and ignores those that it has no input for. An output is valid until the same thread
# runs the graph again, so that a back end can reuse its buffers. A step's output also lasts through the next step.
Graph = Callable[[Mapping[str, Tensor]], dict[str, Tensor]]

NO_BF16 = "this CPU has no bf16 instructions that the back end can use: use precision fp32"
USUAL_MULTIPLE = 32  # Engines may specialise for square windows whose side divides by this.


def is_usual(height: int, width: int) -> bool:
    """Whether a tile is worth a graph compiled for its exact shape, which runs about a third faster.

    A large scene's tiles all have one such shape. Every other shape shares one dynamic graph.
    """
    return height == width >= 256 and height % USUAL_MULTIPLE == 0


def has_usual_shape(sizes: Mapping[str, int]) -> bool:
    """`is_usual`, for the sizes of a graph's named dims. A graph that takes no tile has no usual shape."""
    return is_usual(sizes.get("height", 0), sizes.get("width", 0))


def is_zero(array: Array) -> bool:
    """Whether this is one zero, broadcast, as the sampler's first state is. A back end may then skip work."""
    return not any(array.strides) and not array.flat[0]


class Backend(Protocol):
    specialises: bool  # whether it runs one shape of tile faster than many

    def load(self, graph: str, streams: int) -> Graph:
        """One of the bundle's graphs, set up for `streams` threads to call at once."""

    def fetch(self, tensor: Tensor) -> Array:
        """An output as an array, which is valid for as long as the output is."""


@runtime_checkable
class FusingBackend(Protocol):
    """A back end that may have the graph `single_step`, which is a whole unguided run of one step."""

    @property
    def has_single_step(self) -> bool: ...


def backend_module(backend: str) -> ModuleType:
    """The module that `BACKEND_TABLE` names. It has these two functions:

    why_unavailable(backend, precision, bundle or None): why they cannot run here, or None if they can
    open_backend(bundle, choice): the `Backend`
    """
    if module := BACKEND_TABLE[backend].module:
        return import_module(f"unips.inference.backends.{module}")
    from importlib import metadata

    for point in metadata.entry_points(group="unips.backends", name=backend):
        return point.load()
    raise ImportError("its entry point is not installed: run pip install again")


@dataclass(frozen=True)
class Choice:
    backend: str
    precision: str
    threads: int
    channels_last: bool = True  # whether the back end may hand images from graph to graph in its own layout

    def open(self, bundle: Bundle) -> Backend:
        return backend_module(self.backend).open_backend(bundle, self)
