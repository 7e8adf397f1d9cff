"""Following a model's numbered versions while the server runs, with no dropped request.

A new version gets Triton models of its own. The model's names lead to them only once they have answered a request, and
an old version's models are removed only once they have no request left.
"""

import logging
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from unips.errors import InputWarning, ModelError, ServerError, UnipsError
from unips.serving.names import PUBLIC_ROLES, ROLES, model_name, split_name, version_stem
from unips.serving.repository.aliases import write_alias
from unips.serving.repository.layout import ENSEMBLES
from unips.serving.served_models import SERVED_VERSIONS
from unips.serving.supervisor.server import Server, compile_models

UNLOAD_SECONDS = 3.0  # Triton looks at its repository once a second, so it has seen a removal by then.
Stamp = frozenset[tuple[Path, int, int]]

log = logging.getLogger(__name__)


def warn_of_stray_versions(repository: Path) -> None:
    """A second version of one of the inner models alone would mix two sets of weights, so it is never loaded."""
    for folder in repository.glob("*_bridge/[0-9]*"):
        if folder.name != "1" and (folder.parent / "1" / "bundle").is_dir():
            message = f"{folder} is not served: for new weights, give --model a folder with a numbered folder for each"
            warnings.warn(message, InputWarning, stacklevel=1)


def _stamp(folder: Path) -> Stamp:
    """What changes when any file in the folder does."""
    statuses = ((path, path.stat()) for path in folder.rglob("*") if path.is_file())
    return frozenset((path, status.st_size, status.st_ctime_ns) for path, status in statuses)


@dataclass
class Versions:
    repository: Path
    names: Sequence[str]  # that lead to the newest version. The stems are made from the first.
    find: Callable[[], Mapping[int, Path]]  # gives the folder of each version
    write: Callable[[Path, str, Path], str]  # takes such a folder, a stem and a repository, and describes the model
    serving: dict[int, str] = field(default_factory=dict)  # the description of each version that Triton has
    newest: int = 0
    _stamps: dict[int, Stamp] = field(default_factory=dict)  # at the last look
    _refused: dict[int, Stamp] = field(default_factory=dict)  # A version is tried again only when it has changed.
    _retiring: dict[int, float] = field(default_factory=dict)  # when each one's ensembles were removed

    def _stem(self, number: int) -> str:
        return version_stem(self.names[0], number)

    def _add(self, number: int, folder: Path) -> list[str]:
        """Move a version's models into the repository, each whole and the ensembles last, and give their names."""
        with tempfile.TemporaryDirectory(dir=self.repository.parent) as scratch:
            description = self.write(folder, self._stem(number), Path(scratch))
            compile_models(Path(scratch))
            models = sorted(Path(scratch).iterdir(), key=lambda model: split_name(model.name)[1] in ENSEMBLES)
            for model in models:
                model.rename(self.repository / model.name)
        self.serving[number] = description
        return [model.name for model in models]

    def _remove(self, number: int, roles: Iterable[str]) -> None:
        with tempfile.TemporaryDirectory(dir=self.repository.parent) as trash:
            for model in (self.repository / model_name(role, self._stem(number)) for role in roles):
                if model.exists():
                    shutil.move(model, trash)

    def _retire(self, number: int) -> None:
        """Take no more requests for a version."""
        self._remove(number, ENSEMBLES)
        del self.serving[number]
        self._retiring[number] = time.monotonic()

    def _refuse(self, number: int, folder: Path, error: Exception) -> None:
        self._refused[number] = self._stamps[number]
        log.warning("warning: version %d of %s, in %s, is not served: %s", number, self.names[0], folder, error)

    def _lead_to(self, number: int) -> None:
        for name in self.names:
            write_alias(self.repository, name, self._stem(number))
        self.newest = number

    def _announce(self) -> None:
        log.info("%s is version %d: %s", " and ".join(self.names), self.newest, self.serving[self.newest])

    def begin(self) -> None:
        """Before Triton starts, write the newest versions that can be served."""
        found, errors = self.find(), dict[int, Exception]()
        self._stamps = {number: _stamp(folder) for number, folder in found.items()}
        for number in sorted(found, reverse=True):
            if len(self.serving) < SERVED_VERSIONS:
                try:
                    self._add(number, found[number])
                except (UnipsError, OSError) as error:
                    errors[number] = error
        if not self.serving:
            raise ModelError(f"no version of {self.names[0]} can be served: {errors[max(errors)]}")
        for number, cause in errors.items():
            self._refuse(number, found[number], cause)
        self._lead_to(max(self.serving))
        self._announce()

    def _load(self, server: Server, number: int, folder: Path) -> bool:
        """Give a version to the running server, and say whether it works."""
        if number in self._retiring or self._refused.get(number) == self._stamps[number]:
            return False
        try:
            server.wait_until_loaded(self._add(number, folder))
            if failure := server.first_inference(self._stem(number)):
                raise ModelError(f"its first inference failed ({failure})")
        except ServerError:
            raise
        except Exception as error:  # Whatever is wrong with a new version, the old one must go on serving.
            self._refuse(number, folder, error)
            if number in self.serving:
                self._retire(number)
            return False
        server.members |= server.processes_of([self._stem(number)])
        return True

    def _serve_newest(self, server: Server, found: Mapping[int, Path]) -> None:
        kept = list[int]()
        for number in sorted(found, reverse=True):
            if len(kept) < SERVED_VERSIONS and (number in self.serving or self._load(server, number, found[number])):
                kept.append(number)
                if kept[0] != self.newest:
                    self._lead_to(number)
                    aliases = [model_name(role, name) for name in self.names for role in PUBLIC_ROLES]
                    server.wait_until_loaded(aliases, number)
                    self._announce()
        if kept:  # With no usable version left in the folder, those that are loaded stay.
            for number in self.serving.keys() - kept:
                self._retire(number)

    def follow(self, server: Server) -> None:
        """Look at the versions once. Nothing is done while their files are still changing."""
        for number, since in list(self._retiring.items()):
            is_busy = server.ledger and server.ledger.holds_any(self._stem(number))
            if time.monotonic() > since + UNLOAD_SECONDS and not is_busy:
                server.members -= server.processes_of([self._stem(number)])
                self._remove(number, ROLES)
                del self._retiring[number]
                log.info("version %d of %s is unloaded", number, self.names[0])
        try:
            found = self.find()
            before, self._stamps = self._stamps, {number: _stamp(folder) for number, folder in found.items()}
        except OSError:  # A file has gone while it was being looked at, or the volume is away for a moment.
            return
        if before == self._stamps:
            self._serve_newest(server, found)
