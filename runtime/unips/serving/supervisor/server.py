"""Running `tritonserver`: starting it, watching it, draining it, and leaving nothing behind."""

import compileall
import ctypes
import ipaddress
import json
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, NoReturn

from unips.errors import InputError, InputWarning, ModelError, ServerError
from unips.serving.admission import LEDGER_VARIABLE, Ledger
from unips.serving.leftovers import (
    SHARED_MEMORY,
    clear_dead_clients,
    clear_dead_servers,
    remove_regions,
    server_folder,
)
from unips.serving.names import DEFAULT, model_name, split_name
from unips.serving.repository.layout import CONFIG, stored_stems
from unips.serving.request_log import log_variables
from unips.serving.settings import ServerSettings, address_flags
from unips.serving.supervisor.processes import is_sending, living, model_run_by
from unips.serving.tokens import TOKEN_VARIABLE, token_flags, token_headers

ENOUGH_SHARED_MEMORY = 1 << 30
START_SECONDS, UNREADY_SECONDS, STOP_SECONDS = 600, 3, 5
POLL_SECONDS = 0.1
QUIET_POLLS = 3  # A server is drained when this many checks in a row find nothing in flight.
# Triton has no call that makes it unready. But it is while any model has failed to load, so `drain` adds this one.
UNREADY_MODEL = model_name("draining")
UNREADY_CONFIG = """# This model cannot load, on purpose: the server is draining.
backend: "none_while_draining"
input [ { name: "IN" data_type: TYPE_FP32 dims: [1] } ]
output [ { name: "OUT" data_type: TYPE_FP32 dims: [1] } ]
instance_group [ { kind: KIND_CPU } ]
"""
_POLL_REPOSITORY = "--model-control-mode=poll", "--repository-poll-secs=1"
_STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_PR_SET_PDEATHSIG = 1
# Triton logs these errors at every start on a machine with no GPU.
_NO_GPU = re.compile("CudaDriverHelper|CUDA driver|CUDA memory pool|GPU device", re.IGNORECASE)


def _check_address(host: str, ports: dict[str, int]) -> str:
    """The host as a numeric address, once each port is known to be free on it."""
    if len(set(ports.values())) < len(ports):
        raise InputError("--http-port, --grpc-port and --metrics-port must all differ")
    try:
        family, *_, (address, *_) = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError):
        raise InputError(f"--host {host!r} is not an address of this machine") from None
    for service, port in ports.items():
        try:
            socket.create_server((address, port), family=family).close()
        except OSError as error:
            raise ServerError(
                f"cannot listen on {host} at --{service}-port {port}: {os.strerror(error.errno or 0)}"
            ) from None
    return str(address)


def warn_of_risks(settings: ServerSettings) -> None:
    """Warn if the server is open to other machines, is short of shared memory, or cannot turn unready."""
    risks = []
    if settings.host != "127.0.0.1" and not settings.token:
        risks.append(
            f"the server has no authentication: anyone who can reach {settings.host} can use it. Set {TOKEN_VARIABLE}"
        )
    if (free := shutil.disk_usage(SHARED_MEMORY).free) < ENOUGH_SHARED_MEMORY:
        risks.append(
            f"{SHARED_MEMORY} has {free >> 20} MB free, and large requests need 1 GB: in Docker, give --shm-size=2g"
        )
    for word in settings.triton_args:
        if word.startswith(("--model-control-mode", "--strict-readiness")):
            risks.append(f"with {word}, the server may still say that it is ready while it drains")
    for risk in risks:
        warnings.warn(risk, InputWarning, stacklevel=2)


def compile_models(repository: Path) -> None:
    """Triton would take a model's new __pycache__ for a change, and load the model again."""
    for model in repository.iterdir():
        if not model.is_symlink() and (model / "1" / "model.py").is_file():
            compileall.compile_file(model / "1" / "model.py", quiet=2)


def _signal_name(number: int) -> str:
    if number == signal.SIGKILL:
        return "SIGKILL, as a process is when memory runs out"
    return signal.Signals(number).name if number in list(signal.Signals) else f"signal {number}"


@contextmanager
def _ignoring(signals: Sequence[signal.Signals]) -> Iterator[None]:
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in signals}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    host: str  # as a client on this machine reaches it
    ports: dict[str, int]
    log: Path | None  # None if Triton writes to our own output
    ledger: Ledger | None = None
    token: str | None = field(default=None, repr=False)
    members: set[int] = field(default_factory=set)  # the ids of Triton's process and its models' processes
    startup_errors: int = 0  # how many errors the log held when the server became ready
    description: str = ""  # of what is served as `unips`
    duties: Sequence[Callable[["Server"], None]] = ()  # `watch` calls these after each check.

    def _errors(self) -> list[str]:
        """The errors in the log. One about Triton's flags has no prefix, and comes before or after its usage."""
        lines = self.log.read_text(errors="replace").splitlines() if self.log else []
        if any(line.startswith("Usage: tritonserver") for line in lines):
            return [line for line in lines if line[:1].strip() and not line.endswith((":", "[options]"))]
        return [line.partition("] ")[2] for line in lines if re.match(r"[EF]\d{4} ", line)]

    def _fail(self, what: str) -> NoReturn:
        """Raise `what` as an error, with the signal or the logged error that caused it."""
        errors = [line for line in self._errors()[self.startup_errors :] if not _NO_GPU.search(line)]
        code = self.process.poll()
        if code is not None and code < 0:
            raise ServerError(f"{what}: it was ended by {_signal_name(-code)}")
        raise ServerError(f"{what}: {errors[0]}" if errors else what)

    def infer(self, model: str, shapes: Mapping[str, list[int]], timeout: float, **parameters: Any) -> str | None:
        """Call a model on made-up FP32 inputs. The result is as `_ask` gives it."""
        inputs = [
            {"name": name, "datatype": "FP32", "shape": shape, "data": [1 + i % 7 for i in range(math.prod(shape))]}
            for name, shape in shapes.items()
        ]
        return self._ask(f"/v2/models/{model}/infer", timeout, json.dumps({"inputs": inputs, "parameters": parameters}))

    def _exchange(self, path: str, timeout: float, body: str | None = None) -> tuple[bool, str] | None:
        """Make an HTTP request. Gives whether it succeeded and what it said, or None if no answer came."""
        with (
            suppress(OSError, HTTPException),
            closing(HTTPConnection(self.host, self.ports["http"], timeout)) as connection,
        ):
            connection.request("POST" if body else "GET", path, body, token_headers(self.token))
            response = connection.getresponse()
            return response.status == HTTPStatus.OK, response.read().decode(errors="replace") or response.reason
        return None

    def _ask(self, path: str, timeout: float, body: str | None = None) -> str | None:
        """The same. Gives its error, "" if there was none, or None if no answer came."""
        answer = self._exchange(path, timeout, body)
        return None if answer is None else "" if answer[0] else answer[1]

    def first_inference(self, stem: str) -> str:
        """The error of a real request, or "". Triton's own health check says ready even when a model is dead."""
        deadline, shapes = time.monotonic() + START_SECONDS, {"PAN": [1, 1, 16, 16], "MS": [1, 1, 4, 4]}
        while (error := self.infer(stem, shapes, START_SECONDS, steps=1)) is None:
            if self.process.poll() is not None or time.monotonic() > deadline:
                self._fail("tritonserver died" if self.members else "tritonserver did not start")
            time.sleep(POLL_SECONDS)
        # A short deadline may pass during warm-up, and clients may have filled the queue already.
        return "" if "deadline" in error or "UNAVAILABLE" in error else error

    def processes_of(self, stems: Collection[str]) -> set[int]:
        """The processes of the models that have these stems. Those of a user's own models may come and go."""
        return {member for member in living(self.process.pid) if split_name(model_run_by(member))[0] in stems}

    def wait_until_ready(self, stems: Collection[str] = (DEFAULT,)) -> None:
        """Wait for a real result from each stem's models."""
        for stem in stems:
            if error := self.first_inference(stem):
                self._fail(f"the first inference of {stem} failed ({error})")
        self.members, self.startup_errors = {self.process.pid, *self.processes_of(stems)}, len(self._errors())

    def wait_until_loaded(self, models: Collection[str], version: int = 1) -> None:
        """Wait until Triton has loaded this version of these models, which are new in its repository."""
        deadline, wanted = time.monotonic() + START_SECONDS, {(model, str(version)) for model in models}
        while time.monotonic() < deadline:
            self.check()
            is_listed, index = self._exchange("/v2/repository/index", UNREADY_SECONDS, "{}") or (False, "")
            entries = [x for x in (json.loads(index) if is_listed else []) if (x["name"], x.get("version")) in wanted]
            for entry in entries:
                if entry["state"] == "UNAVAILABLE" and entry.get("reason") != "unloaded":
                    reason = entry.get("reason", "").partition("\n")[0]
                    raise ModelError(f"Triton cannot load {entry['name']}: {reason}")
            if sum(entry["state"] == "READY" for entry in entries) == len(wanted):
                return
            time.sleep(POLL_SECONDS)
        raise ModelError(f"Triton did not load {', '.join(sorted(models))} within {START_SECONDS} s")

    def _is_whole(self) -> bool:
        return self.process.poll() is None and self.members <= living(self.process.pid)

    def check(self) -> None:
        """Raise if a process has died, or a model has lost the GPU. Only starting the server again can mend those."""
        if self.ledger:
            with self.ledger.locked() as state:
                if state.fatal_error:
                    raise ServerError(state.fatal_error)
        if not self._is_whole():
            with suppress(subprocess.TimeoutExpired):  # If Triton itself is dying, its models end first.
                self.process.wait(0.5)
            self._fail("a model's process died" if self.process.poll() is None else "tritonserver died")

    def watch(self, seconds: float = math.inf) -> None:
        """Check the server twice a second, for this long."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.check()
            for duty in self.duties:
                duty(self)
            time.sleep(0.5)

    def drain(self, repository: Path, seconds: float) -> None:
        """Turn unready, refuse new requests, and wait until the clients of all the others have their answers."""
        assert self.ledger
        unready = repository.parent / UNREADY_MODEL
        (unready / "1").mkdir(parents=True)
        (unready / CONFIG).write_text(UNREADY_CONFIG)
        unready.rename(repository / UNREADY_MODEL)
        deadline, quiet = time.monotonic() + seconds, 0
        while quiet < QUIET_POLLS:
            self.check()
            with self.ledger.locked() as state:
                state.draining, count = True, len(state.sizes)
            busy = count or is_sending([self.ports["http"], self.ports["grpc"]])
            quiet = 0 if busy else quiet + 1
            if busy and time.monotonic() > deadline:
                dropped = f"{count} unfinished request{'s' * (count > 1)}" if count else "an answer that was being sent"
                raise ServerError(f"the server dropped {dropped} when --drain {seconds:g} ran out")
            time.sleep(POLL_SECONDS)
        # Triton looks at its repository once a second, and no longer once it is told to exit.
        deadline = time.monotonic() + UNREADY_SECONDS
        while self._ask("/v2/health/ready", UNREADY_SECONDS) == "" and time.monotonic() < deadline:
            time.sleep(POLL_SECONDS)

    def stop(self, gently: bool = True) -> None:
        """Ask Triton to exit, and kill what is left. An idle HTTP connection would keep it waiting."""
        if gently and self.members and self._is_whole():
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(STOP_SECONDS)
        deadline = time.monotonic() + STOP_SECONDS
        while (left := living(self.process.pid)) and time.monotonic() < deadline:
            for member in left:
                with suppress(ProcessLookupError):
                    os.kill(member, signal.SIGKILL)
            time.sleep(0.05)
        self.process.wait()


@dataclass(frozen=True)
class Supervisor:
    """One run of the server. Fill its `repository`, and then `run` it."""

    settings: ServerSettings
    folder: Path

    @property
    def repository(self) -> Path:
        return self.folder / "models"

    def _start(self, program: Sequence[str], variables: Mapping[str, str], log: Path | None) -> Server:
        settings, libc = self.settings, ctypes.CDLL(None)
        ledger = Ledger.create(self.folder / "ledger.json", settings.queue_mb)
        compile_models(self.repository)
        command = [
            *program,
            f"--model-repository={self.repository}",
            *address_flags(settings.host, settings.ports),
            *_POLL_REPOSITORY,
            "--grpc-infer-allocation-pool-size=0",  # Each pooled message would keep the memory of its largest use.
            f"--backend-config=python,shm-region-prefix-name={self.folder.name}",
            *token_flags(settings.token),
            *settings.triton_args,
        ]
        variables = {**variables, **log_variables(settings.request_log), LEDGER_VARIABLE: str(ledger.path)}
        with log.open("wb") if log else nullcontext() as output:
            process = subprocess.Popen(
                command,
                env=variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=lambda: libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),  # in case this process is killed
            )
        loopback = "::1" if ":" in settings.host else "127.0.0.1"
        host = loopback if ipaddress.ip_address(settings.host).is_unspecified else settings.host
        return Server(process, host, settings.ports, log, ledger, settings.token)

    @contextmanager
    def run(self, program: Sequence[str], variables: Mapping[str, str], log: Path | None) -> Iterator[Server]:
        """A server that has answered a real request, for as long as the block runs.

        A KeyboardInterrupt in the block, which is how our commands receive SIGTERM too, first drains the server.
        """
        server, drained = self._start(program, variables, log), False
        try:
            server.wait_until_ready(stored_stems(self.repository))
            yield server
        except KeyboardInterrupt:
            if not server.members:  # It never became ready.
                raise
            with _ignoring([signal.SIGTERM, signal.SIGHUP]):
                try:
                    server.drain(self.repository, self.settings.drain)
                except KeyboardInterrupt:
                    raise ServerError("the server was interrupted while it finished its requests") from None
            drained = True
            raise
        finally:
            with _ignoring(_STOP_SIGNALS):  # A second signal must not cut the clean-up short.
                server.stop(gently=drained)
                remove_regions(self.folder.name)


@contextmanager
def supervising(settings: ServerSettings) -> Iterator[Supervisor]:
    """Check the settings, clear what killed servers have left, and make a folder that lasts as long as the block."""
    address = _check_address(settings.host, settings.ports)
    clear_dead_servers()
    clear_dead_clients()
    warn_of_risks(settings)
    with server_folder() as folder:
        yield Supervisor(replace(settings, host=address), folder)
