"""What every back end offers: load a graph, run it, and fetch a result."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from unips.resample import Array

# A NumPy array, or a back end's own handle to data that stays where it was made, such as on a GPU.
Tensor = Any
# Takes tensors by name and ignores those that it has no input for. An output holds until the same thread
# runs the graph again, so that a back end can reuse its buffers; a step's holds through the step that it feeds.
Graph = Callable[[Mapping[str, Tensor]], dict[str, Tensor]]


class Backend(Protocol):
    def load(self, graph: str, lanes: int) -> Graph:
        """One of the bundle's graphs, set up for `lanes` threads to call at once."""

    def fetch(self, tensor: Tensor) -> Array:
        """An output as an array, which holds as long as the output does."""
