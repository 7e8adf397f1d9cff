"""The threads of NumPy's BLAS."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy  # noqa: F401  (The controller sees only the libraries that are already loaded.)
from threadpoolctl import ThreadpoolController

from unips.host.shared import shared

_blas = ThreadpoolController().select(user_api="blas")


@shared
@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and idle BLAS threads would spin on the cores that the network needs."""
    # threadpoolctl lets only the thread that set a limit lift it. The last job to end may be on another thread than
    # the first to begin, so a thread of our own does both.
    with ThreadPoolExecutor(1, "unips-blas") as owner:
        limit = ExitStack()
        try:
            owner.submit(lambda: limit.enter_context(_blas.limit(limits=1))).result()
            yield
        finally:
            owner.submit(limit.close).result()
