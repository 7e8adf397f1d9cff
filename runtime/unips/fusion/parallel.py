"""Spreading the work before and after the tiles over threads, which would otherwise idle."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

In = TypeVar("In")
Out = TypeVar("Out")

_lanes = ContextVar("lanes", default=1)


@contextmanager
def using_lanes(count: int) -> Iterator[None]:
    before = _lanes.set(count)
    try:
        yield
    finally:
        _lanes.reset(before)


def each(work: Callable[[In], Out], items: Iterable[In]) -> Iterator[Out]:
    """`map`, on as many threads as `using_lanes` allows."""
    if _lanes.get() == 1:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(_lanes.get(), "unips") as pool:
        yield from pool.map(work, items)
