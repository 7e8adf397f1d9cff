"""Loading a network once in each process, from a recipe that can be sent to another."""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from unips.errors import ModelError
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.backends import Choice, why_unavailable
from unips.inference.bundle import SHIPPED, Bundle, ModelInfo
from unips.inference.choosing import choose
from unips.inference.sampler import Sampler

# Tiles in flight. Each holds its own activations, so more would break the bound on memory.
LEAN_WORKERS, PAPER_WORKERS = 3, 2

_loading = threading.Lock()


def tiles_in_flight(choice: Choice, info: ModelInfo) -> int:
    most = LEAN_WORKERS if info.lean else PAPER_WORKERS
    # A GPU needs a second tile to work on while the host prepares the next, however few cores that has.
    return min(max(choice.threads, 2) if choice.backend in GPU_BACKENDS else choice.threads, most)


@dataclass(frozen=True)
class Loader:
    folder: Path | None  # None for the shipped bundle, whose path differs between machines
    info: ModelInfo
    choice: Choice
    asked: str  # the back end. Under "auto", a machine that lacks the chosen one picks its own

    @classmethod
    def of(cls, bundle: Bundle, choice: Choice, asked: str) -> "Loader":
        return cls(None if bundle.folder == SHIPPED.absolute() else bundle.folder, bundle.info, choice, asked)

    @property
    def streams(self) -> int:
        return tiles_in_flight(self.choice, self.info)

    def network(self, threads: int | None = None) -> Sampler:
        """Cached, so that a process compiles the graphs once however often it is asked."""
        with _loading:
            return _load(replace(self, choice=replace(self.choice, threads=threads or self.choice.threads)))


@lru_cache(maxsize=2)
def _load(loader: Loader) -> Sampler:
    bundle, wanted = Bundle.open(loader.folder or SHIPPED), loader.choice
    if bundle.info.digest != loader.info.digest:
        raise ModelError(f"{bundle.folder} holds other weights than those that the work began with")
    backend = loader.asked if why_unavailable(wanted.backend, wanted.precision, bundle) else wanted.backend
    return Sampler(bundle.info, choose(bundle, backend, wanted.precision, wanted.threads).open(bundle))
