"""Admission control. A request passes through several processes, so they keep its record in one locked file."""

import fcntl
import json
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from unips.errors import ServerError
from unips.serving.settings import QUEUE_MB
from unips.serving.wire import BUSY

LEDGER_VARIABLE = "UNIPS_LEDGER"  # The supervisor tells the models where the file is.
# Any request needs this much for its mosaic, its statistics and its thread. That also bounds their number.
OVERHEAD_BYTES = 2 << 20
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

    size: int  # bytes of its tensors and of its answer's
    began: float = field(default_factory=time.time)
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass
class State:
    limit: int  # bytes
    sizes: dict[str, int] = field(default_factory=dict)  # of the requests in flight, by key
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
        """Record a new request, or refuse it. Its own size is not asked, so small ones cannot shut a large one out."""
        with self.locked() as state:
            if state.draining:
                raise UnavailableError(f"{BUSY} shutting down: try again")
            if sum(state.sizes.values()) >= state.limit:
                raise UnavailableError(f"{BUSY} full, with {state.limit >> 20} MB of requests in flight: try again")
            state.sizes[request.key] = request.size + OVERHEAD_BYTES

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
