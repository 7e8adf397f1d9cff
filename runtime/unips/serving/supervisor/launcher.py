"""`unips serve`: a bundle on the `tritonserver` that pip can install."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unips.inference.backends import Choice
from unips.inference.bundle import Bundle
from unips.serving.repository.layout import lay_out_python
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.environment import prepare_environment
from unips.serving.supervisor.server import Server, supervising


@contextmanager
def serve(
    bundle: Bundle, choice: Choice, settings: ServerSettings, log: Path | None = None, deadline: float | None = None
) -> Iterator[Server]:
    """A server that has answered a real request, for as long as the block runs."""
    with supervising(settings) as supervisor:
        environment = prepare_environment()
        lay_out_python(bundle, supervisor.repository, choice, deadline)
        log = log or supervisor.folder / "triton.log"
        with supervisor.run(environment.program(), environment.variables(), log) as server:
            yield server
