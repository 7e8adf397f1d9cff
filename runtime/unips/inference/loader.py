"""Loading a network once in each process, from a description that can be pickled and sent to another."""

import os
import threading
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from unips.errors import ModelError
from unips.host.machine import default_threads
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.backends import Choice, why_unavailable
from unips.inference.bundle import SHIPPED, Bundle, ModelInfo
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.inference.no_network import NO_MODEL, NoNetwork
from unips.inference.sampler import Network, Sampler
from unips.limits import MAX_THREADS, check_number
from unips.options import refuse_with_fast

# Tiles in flight. Each holds its own activations, so more would break the bound on memory.
FAST_WORKERS, LEAN_WORKERS, PAPER_WORKERS = 8, 4, 2
LEAN_GPU_WORKERS = 16  # On a GPU, a lean model's tile is mostly the host's work, so more cores need more tiles.

_loading = threading.RLock()
_loaded: "WeakValueDictionary[Loader, Network]" = WeakValueDictionary()


def tiles_in_flight(choice: Choice, info: ModelInfo) -> int:
    """How many tiles to fuse at once."""
    most = FAST_WORKERS if info == NO_MODEL else LEAN_WORKERS if info.lean else PAPER_WORKERS
    if choice.backend not in GPU_BACKENDS:
        return min(choice.threads, most)
    # A GPU needs a second tile to work on while the host prepares the next, however few cores that has.
    return min(max(choice.threads, 2), LEAN_GPU_WORKERS if info.lean else most)


@dataclass(frozen=True)
class Loader:
    """All that a process needs to load one model on one back end."""

    folder: Path | None  # None for the shipped bundle, whose path differs between machines
    info: ModelInfo
    choice: Choice
    asked: str  # the back end that the user named. With "auto", a machine that lacks the chosen one picks another

    @classmethod
    def of(cls, bundle: Bundle, choice: Choice, asked: str) -> "Loader":
        return cls(None if bundle.folder == SHIPPED.absolute() else bundle.folder, bundle.info, choice, asked)

    @classmethod
    def choose(
        cls,
        model: str | os.PathLike[str],
        backend: str,
        precision: str,
        threads: int | None,
        fast: bool = False,
        mapping: str | None = None,
    ) -> "Loader":
        """The loader for what a user asked. With `fast`, no model is opened and no inference engine is imported."""
        if not fast:
            bundle = load_bundle(model, mapping)
            return cls.of(bundle, choose(bundle, backend, precision, threads), backend)
        refuse_with_fast(
            model=model != "nano", backend=backend != "auto", precision=precision != "auto", mapping=bool(mapping)
        )
        if threads is not None:
            check_number("threads", threads, 1, MAX_THREADS, whole=True)
        return cls.without_network(threads or default_threads())

    @classmethod
    def without_network(cls, threads: int) -> "Loader":
        return cls(None, NO_MODEL, Choice("none", "fp32", threads), "none")

    @property
    def tiles_in_flight(self) -> int:
        return tiles_in_flight(self.choice, self.info)

    def network(self) -> Network:
        """The loaded network. All its users in a process share one, which is freed with the last reference to it."""
        with _loading:
            network = _loaded.get(self)
            if network is None:
                network = _loaded[self] = self._load()
            return network

    def worker_network(self, threads: int | None = None) -> Network:
        """The network for a Dask task. No reference outlives a task, so the worker caches its two latest networks."""
        with _loading:
            return _kept_network(replace(self, choice=replace(self.choice, threads=threads or self.choice.threads)))

    def _load(self) -> Network:
        if self.info == NO_MODEL:
            return NoNetwork()
        bundle, wanted = Bundle.open(self.folder or SHIPPED), self.choice
        if bundle.info.digest != self.info.digest:
            raise ModelError(f"{bundle.folder} holds other weights than those that the work began with")
        backend = self.asked if why_unavailable(wanted.backend, wanted.precision, bundle) else wanted.backend
        return Sampler(bundle.info, choose(bundle, backend, wanted.precision, wanted.threads).open(bundle))


_kept_network = lru_cache(maxsize=2)(Loader.network)


@dataclass(frozen=True)
class PortableNetwork:
    """Call it for the network. It keeps that alive in this process, and a pickled copy loads its own."""

    loader: Loader
    network: Network | None = None

    def __call__(self) -> Network:
        return self.network or self.loader.worker_network()

    def __reduce__(self) -> tuple[Any, ...]:
        return PortableNetwork, (self.loader,)
