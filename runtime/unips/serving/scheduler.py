"""Sharing one model among the requests that it holds: the smallest runs, and the others wait between steps.

Triton passes no cancellation into an ensemble, so an abandoned request looks like any other. With this order it
delays no smaller request, and a deadline ends it.
"""

import itertools
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from unips.errors import ServerError


class DeadlineError(ServerError):
    """A request has had all the time that the server allows."""


@dataclass(order=True)
class Ticket:
    cost: float
    number: int
    scheduler: "Scheduler" = field(compare=False)
    began: float = field(compare=False)  # by `time.time`, since an earlier model may have begun the request

    def wait(self) -> None:
        """Return once no cheaper request is under way."""
        scheduler, deadline = self.scheduler, self.scheduler.deadline
        with scheduler.changed:
            left = None if deadline is None else self.began + deadline - time.time()
            if (left is not None and left <= 0) or not scheduler.changed.wait_for(
                lambda: min(scheduler.held) is self, left
            ):
                raise DeadlineError(
                    f"the request passed the server's deadline of {deadline:g} s: ask for fewer steps or pixels"
                )


class Scheduler:
    def __init__(self, deadline: float | None) -> None:
        self.deadline = deadline  # seconds for each request
        self.held: list[Ticket] = []
        self.changed = threading.Condition()
        self._numbers = itertools.count()

    @contextmanager
    def ticket(self, cost: float, began: float) -> Iterator[Ticket]:
        """Queue a request for as long as the block runs. The block starts when it is the request's turn."""
        with self.changed:
            ticket = Ticket(cost, next(self._numbers), self, began)
            self.held.append(ticket)
        try:
            ticket.wait()
            yield ticket
        finally:
            with self.changed:
                self.held.remove(ticket)
                self.changed.notify_all()
