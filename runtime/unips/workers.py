"""The threads that run a scene's first pass and its tiles."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

In = TypeVar("In")
Out = TypeVar("Out")


def in_order(submit: Callable[[In], Any], items: Iterable[In], ahead: int) -> Generator[Any, None, None]:
    """The results of `submit`'s futures in order. Only `ahead` of them exist at once, which bounds memory.

    If taking an item fails, the results of those before it still come first, so that no finished work is lost.
    """
    pending: deque[Any] = deque()
    failure: Exception | None = None

    def until_failure() -> Iterator[In]:
        nonlocal failure
        try:
            yield from items
        except Exception as error:
            failure = error

    try:
        for item in until_failure():
            pending.append(submit(item))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        if failure:
            raise failure
    finally:
        for future in pending:
            future.cancel()


class Workers:
    """A pool of `count` threads, which start on first use and last until `close`.

    Several threads may give it work at once. That work must not use the same pool, or it could wait for itself.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._process = os.getpid()
        self._lock = threading.Lock()

    def _submit(self, work: Callable[[In], Out], item: In) -> Future[Out]:
        if self._process != os.getpid():  # A forked child has none of its parent's threads.
            self._pool, self._process, self._lock = None, os.getpid(), threading.Lock()
        with self._lock:
            if self._pool is None:
                self._pool = ThreadPoolExecutor(self.count, "unips")
            return self._pool.submit(work, item)

    def pipeline(self, work: Callable[[In], Out], items: Iterable[In]) -> Generator[Out, None, None]:
        """Each item's result in order. The threads work ahead while the caller uses the results that are done."""
        unfinished: set[Future[Out]] = set()

        def submit(item: In) -> Future[Out]:
            future = self._submit(work, item)
            unfinished.add(future)
            future.add_done_callback(unfinished.discard)
            return future

        try:
            yield from in_order(submit, items, 2 * self.count)
        finally:
            wait(unfinished.copy())  # The caller may be about to close the files that this work reads.

    def map(self, work: Callable[[In], Out], items: Iterable[In]) -> Iterator[Out]:
        """As `pipeline`, but in the calling thread if there is only one thread or one item."""
        items = list(items)
        return map(work, items) if min(self.count, len(items)) <= 1 else self.pipeline(work, items)

    def close(self) -> None:
        """End the threads, once they have done the work that they were given."""
        with self._lock:
            pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


SERIAL = Workers(1)  # Its `map` runs in the calling thread.
