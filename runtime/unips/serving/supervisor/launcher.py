"""`unips serve`: bundles on the `tritonserver` that pip can install."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from unips.inference.backends import Choice
from unips.inference.bundle import Bundle
from unips.serving.names import DEFAULT, split_stem
from unips.serving.repository.aliases import write_alias
from unips.serving.repository.layout import bundle_folder, lay_out_python
from unips.serving.served_models import ServedModel
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.environment import prepare_environment
from unips.serving.supervisor.server import Server, supervising
from unips.serving.supervisor.trial import try_bundle
from unips.serving.supervisor.versions import Versions, warn_of_stray_versions

notes = logging.getLogger(__name__)


@contextmanager
def serve_models(
    models: Sequence[ServedModel],
    load: Callable[[str], tuple[Bundle, Choice]],
    settings: ServerSettings,
    log: Path | None = None,
    deadline: float | None = None,
) -> Iterator[Server]:
    """A server whose models have each answered a real request, for as long as the block runs.

    `load` opens a model's source, or the folder of one of its versions. The server's `watch` follows those.
    """

    def write(source: str | Path, stem: str, out: Path) -> str:
        bundle, choice = load(str(source))
        lay_out_python(bundle, out, choice, deadline, stem)
        if split_stem(stem)[1]:
            try_bundle(out / bundle_folder(stem), choice)
        return f"{bundle.info.name} on {choice.backend} {choice.precision}"

    with supervising(settings) as supervisor:
        repository, descriptions, followed = supervisor.repository, [], list[Versions]()
        repository.mkdir()
        for model in models:
            stem, *aliases = model.names
            if model.versions():
                followed.append(versions := Versions(repository, model.names, model.versions, write))
                versions.begin()
                descriptions.append(versions.serving[versions.newest])
                continue
            descriptions.append(write(model.source, stem, repository))
            for alias in aliases:
                write_alias(repository, alias, stem)
            if len(models) > 1:
                notes.info("%s is %s", " and ".join(model.names), descriptions[-1])
        environment, log = prepare_environment(), log or supervisor.folder / "triton.log"
        with supervisor.run(environment.program(), environment.variables(), log) as server:
            server.description = descriptions[0]
            server.duties = [*(each.follow for each in followed), lambda _: warn_of_stray_versions(repository)]
            yield server


def serve(bundle: Bundle, choice: Choice, settings: ServerSettings) -> AbstractContextManager[Server]:
    """The same for one bundle that is open already."""
    return serve_models([ServedModel((DEFAULT,), str(bundle.folder))], lambda _: (bundle, choice), settings)
