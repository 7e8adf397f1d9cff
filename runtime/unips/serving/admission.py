"""Admission control. A request passes through several processes, so they keep its record in one locked file."""

import fcntl
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Self

from unips.errors import InputError, ServerError
from unips.serving.settings import QUEUE_MB
from unips.serving.wire import BUSY

LEDGER_VARIABLE = "UNIPS_LEDGER"  # The supervisor tells the models where the file is.
# Any request needs this much for its statistics and its thread. That also bounds their number.
OVERHEAD_BYTES = 2 << 20
ALWAYS_FITS = 256 << 20  # Under a lower limit, a request of up to this size still runs, but alone.
# A request that fails between two models of an ensemble reaches neither again, so its record has to expire.
HANDOVER_SECONDS = 10.0


class UnavailableError(ServerError):
    """The server cannot take a request now, and the client should send it again."""


def cuda_failure(cause: object) -> str:
    """The message that the server ends with after a fatal CUDA error, when every later request would fail."""
    return f"the GPU cannot be used again by this process, so the server ends: {cause}"


@dataclass(frozen=True)
class Admission:
    """One request's identity, which goes with it from model to model."""

    size: int  # the bytes of memory that it needs
    began: float = field(default_factory=time.time)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)
    seconds: dict[str, float] = field(default_factory=dict)  # that it has spent so far, by stage

    @classmethod
    def to(cls, stem: str, size: int) -> Self:
        """A new request to the models that have this stem."""
        return cls(size, key=f"{stem}/{uuid.uuid4().hex}")

    def spend(self, stage: str, seconds: float) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0.0) + seconds

    def spend_rest(self, stage: str) -> None:
        """Give this stage all the time since the request began that no other has been given."""
        self.spend(stage, max(time.time() - self.began - sum(self.seconds.values()), 0.0))


@dataclass
class State:
    limit: int  # bytes
    sizes: dict[str, int] = field(default_factory=dict)  # of the requests in flight, by key, oldest first
    expiries: dict[str, float] = field(default_factory=dict)  # of those that are between two models
    draining: bool = False
    fatal_error: str | None = None


@dataclass(frozen=True)
class Ledger:
    """The requests in flight. It is `shared` by all of a server's models if a supervisor started the server."""

    path: Path
    shared: bool = True

    @classmethod
    def create(cls, path: Path, queue_mb: int, shared: bool = True) -> Self:
        path.write_text(json.dumps(vars(State(queue_mb << 20))))
        return cls(path, shared)

    @classmethod
    def of_this_server(cls) -> Self:
        """The supervisor's ledger. Under a plain `tritonserver`, each process has its own, in memory."""
        if path := os.environ.get(LEDGER_VARIABLE):
            return cls(Path(path))
        return cls.create(Path(f"/proc/self/fd/{os.memfd_create('unips-ledger')}"), QUEUE_MB, shared=False)

    @contextmanager
    def locked(self) -> Iterator[State]:
        """The state, for the block to read and change. All other threads and processes wait for it."""
        with self.path.open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            before = file.read()
            state, now = State(**json.loads(before)), time.monotonic()
            for key in [key for key, expiry in state.expiries.items() if expiry < now]:
                del state.sizes[key], state.expiries[key]
            yield state
            if (after := json.dumps(vars(state))) != before:
                file.seek(0)
                file.write(after)
                file.truncate()

    def admit(self, request: Admission) -> None:
        """Record a new request, or refuse it.

        One that takes the total past the limit is admitted too, so that small requests cannot shut a large one out.
        It must not begin until it `has_room`.
        """
        size = request.size + OVERHEAD_BYTES
        with self.locked() as state:
            if size > max(state.limit, ALWAYS_FITS):
                raise InputError(
                    f"the request needs about {size >> 20} MB of memory, and the server's --queue-mb is "
                    f"{state.limit >> 20}: send fewer images, pixels or bands, or use unips sharpen --server"
                )
            if state.draining:
                raise UnavailableError(f"{BUSY} shutting down: try again")
            if sum(state.sizes.values()) >= state.limit:
                raise UnavailableError(f"{BUSY} full, with {state.limit >> 20} MB of requests in flight: try again")
            state.sizes[request.key] = size

    def has_room(self, request: Admission) -> bool:
        """Whether an admitted request fits beside the older ones, or has none before it."""
        with self.locked() as state:
            older = sum(state.sizes[key] for key in takewhile(request.key.__ne__, state.sizes))
            return not older or older + request.size + OVERHEAD_BYTES <= state.limit

    def holds_any(self, stem: str) -> bool:
        """Whether a request to the models that have this stem is in flight."""
        with self.locked() as state:
            return any(key.startswith(f"{stem}/") for key in state.sizes)

    def hand_over(self, request: Admission) -> None:
        """Keep a request's record while Triton takes it to the next model."""
        if not self.shared:
            self.release(request)
            return
        with self.locked() as state:
            state.expiries[request.key] = time.monotonic() + HANDOVER_SECONDS

    def take_over(self, request: Admission) -> None:
        """Take a request from an earlier model. If that admitted it to this ledger, it is not refused halfway."""
        if not self.shared:
            self.admit(request)
            return
        with self.locked() as state:
            state.sizes[request.key] = request.size + OVERHEAD_BYTES
            state.expiries.pop(request.key, None)

    def release(self, request: Admission) -> None:
        with self.locked() as state:
            state.sizes.pop(request.key, None)
            state.expiries.pop(request.key, None)
