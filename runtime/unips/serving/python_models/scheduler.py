"""Sharing one model among its requests. One runs, and the others wait between their steps.

The cheapest request runs first, so heavy work delays no small request for long. But the oldest is owed as much time as
the others take from it, so no request starves. On a GPU, a paused request keeps its memory, so only a few may have
begun at once.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from unips.errors import ServerError

TIME_SLICE = 0.1  # The oldest request gets its turn once it is owed this many seconds.
# Takes the seconds of work and of waiting since its last call, and how many requests wait now.
LoadReport = Callable[[float, float, int], None]


class CancelledError(ServerError):
    """A request has had all the time that the server allows, or its client has gone."""


@dataclass(order=True)
class Ticket:
    cost: float
    number: int
    began: float = field(compare=False)  # by `time.time`, since an earlier model may have begun the request
    has_run: bool = field(default=False, compare=False)
    waited: float = field(default=0.0, compare=False)  # seconds


class Scheduler:
    def __init__(self, deadline: float | None, report: LoadReport, clock: Callable[[], float] = time.monotonic) -> None:
        self.deadline = deadline  # seconds for each request
        self.most_begun: int | None = None  # requests that have run, and have yet to finish
        self.running: Ticket | None = None
        self._tickets: list[Ticket] = []  # oldest first
        self._owed = 0.0  # seconds, to the oldest
        self._report, self._clock, self._accounted_until = report, clock, clock()
        self._changed = threading.Condition()
        self._numbers = itertools.count()

    def update(self, add: Ticket | None = None, remove: Ticket | None = None) -> None:
        """Account for the time since the last update, change the queue, and choose the request that runs next."""
        with self._changed:
            tickets, now = self._tickets, self._clock()
            elapsed = now - self._accounted_until if tickets else 0.0
            waited = elapsed * (len(tickets) - 1) if tickets else 0.0
            oldest_ran = bool(tickets) and self.running is tickets[0]
            self._owed = max(self._owed + (-elapsed if oldest_ran else elapsed), 0.0)
            self._accounted_until = now
            for ticket in tickets:
                ticket.waited += 0.0 if ticket is self.running else elapsed
            if add:
                tickets.append(add)
            if remove in tickets:
                tickets.remove(remove)
            if not tickets:
                self._owed = 0.0
            oldest_is_due = self._owed > (0.0 if oldest_ran else TIME_SLICE)
            begun = [ticket for ticket in tickets if ticket.has_run]
            eligible = begun if self.most_begun and len(begun) >= self.most_begun else tickets
            chosen = eligible[0] if oldest_is_due else min(eligible, default=None)
            if chosen:
                chosen.has_run = True
            if chosen is not self.running:
                self.running = chosen
                self._changed.notify_all()
            self._report(elapsed, waited, max(len(tickets) - 1, 0))

    def seconds_left(self, began: float) -> float | None:
        """The time until a request's deadline, if there is one. This raises once it has passed."""
        if self.deadline is None:
            return None
        if (left := began + self.deadline - time.time()) <= 0:
            raise CancelledError(
                f"the request passed the server's deadline of {self.deadline:g} s: ask for fewer steps or pixels"
            )
        return left

    def _wait(self, ticket: Ticket) -> None:
        """Return when it is this request's turn, or raise when its deadline has passed."""
        with self._changed:
            while not self._changed.wait_for(lambda: self.running is ticket, self.seconds_left(ticket.began)):
                pass

    @contextmanager
    def turn(self, cost: float, began: float, record_wait: Callable[[float], None]) -> Iterator[Callable[[], None]]:
        """Queue a request, and start the block on its turn. It gets a function to call before each step."""
        ticket = Ticket(cost, next(self._numbers), began)

        def before_step() -> None:
            self.update()
            self._wait(ticket)

        try:
            self.update(add=ticket)
            self._wait(ticket)
            yield before_step
        finally:
            self.update(remove=ticket)
            record_wait(ticket.waited)
