"""A loaded model, and the recipe by which another process loads the same."""

import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from unips.backends import Choice, choose, obstacle
from unips.bundle import SHIPPED, Bundle, ModelInfo
from unips.errors import ModelError
from unips.sampler import Sampler

# Tiles in flight. Each holds its own activations, so more would break the bound on memory.
LEAN_LANES, PAPER_LANES = 3, 2

_loading = threading.Lock()


@dataclass(frozen=True)
class Engine:
    folder: Path | None  # None for the shipped bundle, whose path differs between machines
    info: ModelInfo
    choice: Choice
    asked: str  # the back end. Under "auto", a machine that lacks the chosen one picks its own

    @classmethod
    def of(cls, bundle: Bundle, choice: Choice, asked: str) -> "Engine":
        return cls(None if bundle.folder == SHIPPED.absolute() else bundle.folder, bundle.info, choice, asked)

    @property
    def lanes(self) -> int:
        return min(self.choice.threads, LEAN_LANES if self.info.lean else PAPER_LANES)

    def network(self, threads: int | None = None) -> Sampler:
        """Cached, so that a process compiles the graphs once however often it is asked."""
        with _loading:
            return _load(replace(self, choice=replace(self.choice, threads=threads or self.choice.threads)))


@lru_cache(maxsize=2)
def _load(engine: Engine) -> Sampler:
    bundle, wanted = Bundle.open(engine.folder or SHIPPED), engine.choice
    if bundle.info.digest != engine.info.digest:
        raise ModelError(f"{bundle.folder} holds other weights than those that the work began with")
    backend = engine.asked if obstacle(wanted.backend, wanted.precision, bundle) else wanted.backend
    return Sampler(bundle.info, choose(bundle, backend, wanted.precision, wanted.threads).open(bundle))
