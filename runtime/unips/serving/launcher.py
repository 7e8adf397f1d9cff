"""Starting `tritonserver`, watching it, and leaving nothing behind."""

import ctypes
import ipaddress
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import NoReturn

from unips.errors import InputError, InputWarning, ServerError
from unips.inference.backends import Choice
from unips.inference.bundle import Bundle
from unips.serving.environment import prepare_environment
from unips.serving.leftovers import (
    SERVER_PREFIX,
    SHARED_MEMORY,
    clear_dead_clients,
    clear_dead_servers,
    holding,
    remove_regions,
)
from unips.serving.repository import lay_out_python

ENOUGH_SHARED_MEMORY = 1 << 30
START_SECONDS, STOP_SECONDS = 600, 15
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


def warn_of_risks(host: str) -> None:
    """Warn if the server is open to other machines, or if shared memory is too small."""
    if host != "127.0.0.1":
        message = f"the server has no authentication: anyone who can reach {host} can use it"
        warnings.warn(message, InputWarning, stacklevel=2)
    if (free := shutil.disk_usage(SHARED_MEMORY).free) < ENOUGH_SHARED_MEMORY:
        message = (
            f"{SHARED_MEMORY} has {free >> 20} MB free, and large requests need 1 GB: in Docker, give --shm-size=2g"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def stat_fields(process: int) -> list[str]:
    """The fields of /proc/PID/stat that follow the process's name, which may hold anything."""
    return Path(f"/proc/{process}/stat").read_text(errors="replace").rpartition(")")[2].split()


def _living(session: int) -> set[int]:
    """The processes of a session that have not ended."""
    found = set()
    for process in map(int, filter(str.isdecimal, os.listdir("/proc"))):
        with suppress(OSError):
            state, _, _, owner = stat_fields(process)[:4]
            if int(owner) == session and state != "Z":
                found.add(process)
    return found


def _signal_name(number: int) -> str:
    if number == signal.SIGKILL:
        return "SIGKILL, as a process is when memory runs out"
    return signal.Signals(number).name if number in list(signal.Signals) else f"signal {number}"


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    host: str  # as a client on this machine reaches it
    ports: dict[str, int]
    log: Path
    members: set[int] = field(default_factory=set)  # the ids of Triton's process and its models' processes
    startup_errors: int = 0  # how many errors the log held when the server became ready

    def _errors(self) -> list[str]:
        lines = self.log.read_text(errors="replace").splitlines()
        return [line.partition("] ")[2] for line in lines if re.match(r"[EF]\d{4} ", line)]

    def _fail(self, what: str) -> NoReturn:
        """Raise `what` as an error, with the signal or the logged error that caused it."""
        errors = [line for line in self._errors()[self.startup_errors :] if not _NO_GPU.search(line)]
        code = self.process.poll()
        if code is not None and code < 0:
            raise ServerError(f"{what}: it was ended by {_signal_name(-code)}")
        raise ServerError(f"{what}: {errors[0]}" if errors else what)

    def _infers(self) -> bool:
        """Whether a real request is answered. Triton's own health check says ready even when a model is dead."""
        images = {"PAN": 16, "MS": 4}
        inputs = [
            {"name": name, "datatype": "FP32", "shape": [1, 1, side, side], "data": [1 + i % 7 for i in range(side**2)]}
            for name, side in images.items()
        ]
        with (
            suppress(OSError, HTTPException),
            closing(HTTPConnection(self.host, self.ports["http"], START_SECONDS)) as connection,
        ):
            connection.request(
                "POST", "/v2/models/unips/infer", json.dumps({"inputs": inputs, "parameters": {"steps": 1}})
            )
            response = connection.getresponse()
            answer = response.read().decode(errors="replace")
            if response.status != 200 and "deadline" not in answer:  # A short deadline may pass during warm-up.
                self._fail(f"the server's first inference failed ({answer})")
            return True
        return False

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._infers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self._fail("tritonserver did not start")
            time.sleep(0.1)
        self.members, self.startup_errors = _living(self.process.pid), len(self._errors())

    def watch(self) -> NoReturn:
        """Raise when any of the server's processes dies. Triton restarts none, so a supervisor must."""
        while self.process.poll() is None and self.members <= _living(self.process.pid):
            time.sleep(0.5)
        with suppress(subprocess.TimeoutExpired):  # If Triton itself is dying, its models end first.
            self.process.wait(0.5)
        self._fail("a model's process died" if self.process.poll() is None else "tritonserver died")

    def stop(self) -> None:
        """Ask Triton to exit, and kill whatever is left of its processes."""
        if self.process.poll() is None and self.members and self.members <= _living(self.process.pid):
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(STOP_SECONDS)
        deadline = time.monotonic() + STOP_SECONDS
        while (left := _living(self.process.pid)) and time.monotonic() < deadline:
            for member in left:
                with suppress(ProcessLookupError):
                    os.kill(member, signal.SIGKILL)
            time.sleep(0.05)
        self.process.wait()


@contextmanager
def serve(
    bundle: Bundle,
    choice: Choice,
    host: str,
    ports: dict[str, int],
    log: Path | None = None,
    deadline: float | None = None,
) -> Iterator[Server]:
    """A server that has answered a real request, for as long as the block runs."""
    address = _check_address(host, ports)
    clear_dead_servers()
    clear_dead_clients()
    warn_of_risks(host)
    environment = prepare_environment()
    with tempfile.TemporaryDirectory(prefix=SERVER_PREFIX) as scratch, ExitStack() as stack:
        Path(scratch, "lock").touch()
        stack.enter_context(holding(Path(scratch, "lock")))
        repository, prefix = Path(scratch, "models"), Path(scratch).name
        lay_out_python(bundle, repository, choice, deadline)
        command = [
            *environment.command(repository, address, ports),
            f"--backend-config=python,shm-region-prefix-name={prefix}",
        ]
        log, libc = log or Path(scratch, "triton.log"), ctypes.CDLL(None)
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                env=environment.variables(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=lambda: libc.prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),  # in case this process is killed
            )
        local = ("::1" if ":" in address else "127.0.0.1") if ipaddress.ip_address(address).is_unspecified else address
        server = Server(process, local, ports, log)
        try:
            server.wait_until_ready()
            yield server
        finally:
            # A second signal must not cut the clean-up short.
            handlers = {
                number: signal.signal(number, signal.SIG_IGN)
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
            }
            server.stop()
            remove_regions(prefix)
            for number, handler in handlers.items():
                signal.signal(number, handler)
