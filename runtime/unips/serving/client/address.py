"""Where a server is, and what to tell a user who has named it wrongly."""

import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self
from urllib.parse import urlsplit

from unips.errors import InputError
from unips.serving.names import DEFAULT

PORTS = {"grpc": 8001, "http": 8000, "grpcs": 443, "https": 443}
PROBE_SECONDS = 2.0
_PROBE = b"GET /v2 HTTP/1.1\r\nHost: unips\r\nConnection: close\r\n\r\n"
_SETTINGS_FRAME = b"\x04"  # The fourth byte from an HTTP/2 server, which a gRPC server is, gives this type.


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    port: int
    model: str = DEFAULT

    @classmethod
    def parse(cls, url: str) -> Self:
        """A URL with no scheme is for gRPC."""
        with suppress(ValueError, KeyError):
            parts = urlsplit(url if "://" in url else f"grpc://{url}")
            usual_port, model = PORTS[parts.scheme], parts.path.strip("/")
            if parts.hostname and "/" not in model:
                return cls(parts.scheme, parts.hostname, parts.port or usual_port, model or DEFAULT)
        raise InputError(
            f"server must be grpc://HOST:PORT or http://HOST:PORT, or grpcs or https for TLS, with /MODEL if it has "
            f"several, not {url!r}"
        )

    @property
    def protocol(self) -> str:
        return self.scheme.removesuffix("s")

    @property
    def has_tls(self) -> bool:
        return self.scheme.endswith("s")

    @property
    def is_loopback(self) -> bool:
        return self.host in ("localhost", "127.0.0.1", "::1")

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.authority}" + ("" if self.model == DEFAULT else f"/{self.model}")

    def _first_bytes(self, tls: bool) -> bytes | None:
        """The start of the answer to a request that carries no token, or None if no connection was made."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.set_alpn_protocols(["h2", "http/1.1"] if self.protocol == "grpc" else ["http/1.1", "h2"])
        with (
            suppress(OSError, UnicodeError),
            socket.create_connection((self.host, self.port), PROBE_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=self.host) if tls else plain as connection,
        ):
            connection.sendall(_PROBE)
            return connection.recv(1024)
        return None

    def advice(self) -> str | None:
        """What to give instead, if the port answers in another protocol."""
        for tls in (True, False):
            answer = self._first_bytes(tls) or b""
            protocol = "http" if answer.startswith(b"HTTP/1.") else "grpc" if answer[3:4] == _SETTINGS_FRAME else None
            if protocol is None:
                continue
            # Triton describes itself in JSON. Its metrics port answers any path, but in plain text.
            if protocol == "http" and answer[9:12] in (b"200", b"404") and b"json" not in answer:
                return "answers in HTTP, but has no models there: if that is its metrics port, give its gRPC port"
            right = replace(self, scheme=protocol + "s" * tls)
            spoken = f"{'HTTP' if protocol == 'http' else 'gRPC'} {'with' if tls else 'without'} TLS"
            return None if right == self else f"speaks {spoken} at that port: give {right.url}"
        return None
