"""The settings that `unips serve` and the container share. This imports little, so that `--help` answers at once."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Self

from unips.errors import InputError
from unips.limits import check_number
from unips.serving.tokens import TOKEN_VARIABLE, own_token

PORTS = {"http": 8000, "grpc": 8001, "metrics": 8002}
DRAIN_SECONDS = 20.0  # With the time that Triton takes to exit, this fits in Kubernetes' default of 30.
QUEUE_MB = 4096
# The supervisor has to reach the server, so it cannot leave these flags of Triton's to the user.
_RESERVED = {
    **{f"--{service}-port": f"give --{service}-port before the --" for service in PORTS},
    **{f"--{service}-address": "give --host before the --" for service in PORTS},
    "--allow-http": "unips checks the server's health by HTTP",
}


@dataclass(frozen=True)
class ServerSettings:
    host: str
    ports: dict[str, int]  # one for each of http, grpc and metrics
    drain: float = DRAIN_SECONDS
    queue_mb: int = QUEUE_MB
    triton_args: Sequence[str] = ()
    request_log: Path | None = None
    token: str | None = field(default=None, repr=False)  # Every call but a health check must carry it.

    @classmethod
    def from_flags(cls, args: argparse.Namespace, triton_args: Sequence[str]) -> Self:
        """The checked values of the flags that `add_server_flags` adds, and of the words after `--`."""
        ports = {service: getattr(args, f"{service}_port") for service in PORTS}
        for service, port in ports.items():
            check_number(f"--{service}-port", port, 1, 65535, whole=True)
        check_number("--drain", args.drain, 0, 1e6)
        check_number("--queue-mb", args.queue_mb, 1, 1 << 20, whole=True)
        if triton_args and not triton_args[0].startswith("--"):
            raise InputError(f"unexpected argument {triton_args[0]!r:.60}: only tritonserver's flags may follow --")
        for flag in (word.partition("=")[0] for word in triton_args):
            if flag in _RESERVED:
                raise InputError(f"{flag} cannot be passed to tritonserver: {_RESERVED[flag]}")
        return cls(args.host, ports, args.drain, args.queue_mb, tuple(triton_args), args.request_log, own_token())


def flag_values(command: Sequence[str], flag: str) -> list[str]:
    """Each value that a command line gives to one of Triton's flags."""
    joined = [word.partition("=")[2] for word in command if word.startswith(f"{flag}=")]
    return joined + [value for word, value in pairwise(command) if word == flag]


def address_flags(host: str, ports: dict[str, int]) -> list[str]:
    """Triton's flags for where it listens. `ports` has one for each of http, grpc and metrics."""
    flags = []
    for service, port in ports.items():
        address = f"[{host}]" if ":" in host and service == "grpc" else host
        flags += [f"--{service}-address={address}", f"--{service}-port={port}"]
    return flags


def add_server_flags(parser: argparse.ArgumentParser, host: str) -> None:
    add = parser.add_argument
    add("--host", default=host, help=f"set {TOKEN_VARIABLE} if others can reach it (default: %(default)s)")
    for service, port in PORTS.items():
        add(f"--{service}-port", type=int, default=port, metavar="PORT", help="(default: %(default)s)")
    add(
        "--drain",
        type=float,
        default=DRAIN_SECONDS,
        metavar="SECONDS",
        help="on SIGTERM, how long the requests in flight have to finish (default: %(default)g)",
    )
    add(
        "--queue-mb",
        type=int,
        default=QUEUE_MB,
        metavar="MB",
        help="the memory that all the requests in flight may use (default: %(default)s)",
    )
    add("--request-log", type=Path, metavar="FILE", help="append a line of JSON for each request; - is stdout")
