"""The network behind a server, for a scene that stays with the client."""

import logging
import os
import random
import re
import shutil
import ssl
import threading
import time
import uuid
from contextlib import ExitStack, suppress
from importlib import import_module
from multiprocessing.shared_memory import SharedMemory
from typing import Any, Self

import numpy as np

from unips.arrays import Array
from unips.errors import BackendError, InputError, ServerError, warn
from unips.inference.bundle import ModelInfo
from unips.inference.sampler import SamplerInputs
from unips.serving import wire
from unips.serving.client.address import Address
from unips.serving.leftovers import CLIENT_PREFIX, SHARED_MEMORY, clear_dead_clients, holding
from unips.serving.names import model_name
from unips.serving.tokens import TOKEN_VARIABLE, own_token, token_headers

TILES_IN_FLIGHT = 4
RETRY_PAUSES = 0.5, 1.0, 2.0
# The seconds between tries at a busy server grow from the first to the second.
FIRST_BACKOFF, LONGEST_BACKOFF = 0.1, 5.0
UNREGISTER_PAUSES = 0, 0.01, 0.1, 1.0
CONNECT_SECONDS = 10.0
_REPLY_MARGIN = 1 << 16  # A reply needs this room for its header, the mapping and the norms.
_LOST = re.compile(r"UNAVAILABLE|^\[50[23]\]")  # gRPC and a proxy report a lost connection with these statuses.
_FORBIDDEN = re.compile(r"is restricted|UNAUTHENTICATED|PERMISSION_DENIED|^\[40[13]\]")
_UNTRUSTED = re.compile(r"CERTIFICATE_VERIFY_FAILED|Hostname Verification|not in peer certificate|verification check")
_UNKNOWN_MODEL = "Request for unknown model"

log = logging.getLogger(__name__)


def _trusted_certificates() -> str | None:
    """The file of the authorities to trust: the user's, or else the system's. gRPC would know only its own."""
    if not (path := os.environ.get("SSL_CERT_FILE")):
        return ssl.get_default_verify_paths().cafile
    try:
        ssl.create_default_context(cafile=path)
    except OSError as error:
        cause = "it holds no certificate in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"cannot read SSL_CERT_FILE {path}: {cause}") from None
    return path


class RemoteNetwork:
    """`url` is as `Address.parse` takes it. Each call has `timeout` seconds."""

    specialises = True

    def __init__(self, url: str, timeout: float) -> None:
        self._address, token = Address.parse(url), own_token()
        try:
            self._library = import_module(f"tritonclient.{self._address.protocol}")
        except (ImportError, RuntimeError):
            raise BackendError.missing_extra("calling a server", "client") from None
        self.url, self._timeout, self._grpc = url, timeout, self._address.protocol == "grpc"
        self._model, self._headers = model_name("tiles", self._address.model), token_headers(token, self._grpc)
        self._certificates = _trusted_certificates() if self._address.has_tls else None
        if token and not self._address.has_tls and not self._address.is_loopback:
            warn(f"{TOKEN_VARIABLE} goes to {url} unencrypted: give grpcs:// or https:// if the server has TLS")
        self._shares_memory = self._address.is_loopback and SHARED_MEMORY.is_dir()
        self._local = threading.local()  # the HTTP client belongs to the thread that made it
        self._has_answered = False
        described = self._call(wire.pack_info_request())[0]
        self._model, self._has_answered = described.pop(wire.SERVED_AS, self._model), True
        self.info = ModelInfo(**described)
        if self._shares_memory:
            self._clear_dead_regions()

    def _clear_dead_regions(self) -> None:
        """Unregister the shared memory of killed clients, which the server would otherwise keep mapped."""
        clear_dead_clients()
        client, settings = self._client(), self._keywords(CONNECT_SECONDS) | ({"as_json": True} if self._grpc else {})
        with suppress(self._library.InferenceServerException, OSError):
            status = client.get_system_shared_memory_status(**settings)
            for region in status.get("regions", {}).values() if self._grpc else status:
                if region["name"].startswith(CLIENT_PREFIX) and not (SHARED_MEMORY / region["name"]).exists():
                    unregister(client, region["name"], **self._keywords(1.0))

    def mapping(self, mosaic: Array) -> tuple[Array, Array]:
        reply = self._call(wire.pack({"call": "mapping", "digest": self.info.digest}, {"mosaic": mosaic}))[1]
        return reply["mapping"], reply["inverse"]

    def with_streams(self, count: int) -> Self:
        """The server divides its own cores."""
        return self

    def sample(self, inputs: SamplerInputs) -> tuple[Array, Array]:
        reply = self._call(wire.pack_sampler_inputs(inputs, self.info.digest), inputs.ms.nbytes + _REPLY_MARGIN)[1]
        return reply["change"], reply["norms"]

    def _client(self) -> Any:
        """This thread's Triton client."""
        if getattr(self._local, "client", None) is None:
            settings: dict[str, Any] = {"connection_timeout": CONNECT_SECONDS, "network_timeout": self._timeout}
            if self._grpc:
                limits = [(f"grpc.max_{way}_message_length", -1) for way in ("send", "receive")]
                # A pool of its own, so that a retry does not inherit the last channel's back-off.
                settings = {
                    "channel_args": [
                        *limits,
                        ("grpc.enable_http_proxy", int(not self._address.is_loopback)),
                        ("grpc.use_local_subchannel_pool", 1),
                    ]
                }
            if self._address.has_tls and self._grpc:
                settings |= {"ssl": True, "root_certificates": self._certificates}
            elif self._address.has_tls:
                context = import_module("gevent.ssl").create_default_context(cafile=self._certificates)
                settings |= {"ssl": True, "ssl_context_factory": lambda **_: context}
            self._local.client = self._library.InferenceServerClient(self._address.authority, **settings)
        return self._local.client

    def _keywords(self, seconds: float) -> dict[str, Any]:
        """One call's token and time limit. The HTTP client has one timeout for all its calls."""
        return {"headers": dict(self._headers)} | ({"client_timeout": seconds} if self._grpc else {})

    def _failure(self, what: str) -> ServerError:
        return ServerError(f"the server at {self.url} {what}")

    def _mistake(self, cause: str) -> str | None:
        """What the user has to change, if that is why a call failed."""
        if _UNTRUSTED.search(cause):
            return f"has no trusted certificate for {self._address.host}: set SSL_CERT_FILE to its authority's"
        if _FORBIDDEN.search(cause):
            return f"refused the token in {TOKEN_VARIABLE}" if self._headers else f"needs a token: set {TOKEN_VARIABLE}"
        if _UNKNOWN_MODEL in cause and self._has_answered:
            return "no longer has the model that this work was begun with"
        if _UNKNOWN_MODEL in cause:
            return f"has no model {self._address.model}"
        return None if self._has_answered or wire.BUSY in cause else self._address.advice()

    def _call(self, message: bytes, reply_bytes: int = 0) -> tuple[dict[str, Any], dict[str, Array]]:
        """Send a message and unpack the reply.

        A full or draining server is asked again until the timeout, and a lost connection a few times. A timeout is
        not retried, since the call may still be running.
        """
        give_up, reconnections, backoff = time.monotonic() + self._timeout, iter(RETRY_PAUSES), FIRST_BACKOFF
        while True:
            try:
                return wire.unpack(self._exchange(message, reply_bytes))
            except Exception as error:  # The two clients raise their own errors, gevent's and the socket's.
                # A new connection lets a load balancer choose another server.
                self._local.client, cause = None, " ".join(str(error).split()) or type(error).__name__
                if mistake := self._mistake(cause):
                    raise self._failure(mistake) from None
                if isinstance(error, TimeoutError) or "DEADLINE_EXCEEDED" in cause:
                    raise self._failure(f"gave no answer within the timeout of {self._timeout:g} s") from None
                if wire.BUSY in cause:
                    pause: float | None = backoff * random.uniform(0.5, 1)
                    backoff = min(2 * backoff, LONGEST_BACKOFF)
                    if time.monotonic() + backoff > give_up:
                        raise self._failure(f"stayed busy for the timeout of {self._timeout:g} s: {cause}") from None
                elif isinstance(error, InputError | self._library.InferenceServerException) and not _LOST.search(cause):
                    raise self._failure(f"failed: {cause}") from None
                else:
                    pause = next(reconnections, None)
                if pause is None:
                    raise self._failure(f"cannot be reached: {cause}") from None
                time.sleep(pause)

    def _exchange(self, message: bytes, reply_bytes: int) -> bytes:
        """One attempt at a call. If the reply's size is known, both messages may go by shared memory."""
        client, size = self._client(), len(message)
        request, reply = (
            self._library.InferInput("REQUEST", [size], "UINT8"),
            self._library.InferRequestedOutput("REPLY"),
        )
        with ExitStack() as stack:
            region = self._share(stack, size + reply_bytes) if reply_bytes else None
            if region is None:
                request.set_data_from_numpy(np.frombuffer(message, np.uint8))
            else:
                assert region.buf is not None
                region.buf[:size] = message
                request.set_shared_memory(region.name, size)
                reply.set_shared_memory(region.name, reply_bytes, offset=size)
            result = client.infer(self._model, [request], outputs=[reply], **self._keywords(self._timeout))
            if region is None or region.buf is None:
                return result.as_numpy("REPLY").tobytes()
            output = result.get_output("REPLY")
            return bytes(region.buf[size : size + (output.shape if self._grpc else output["shape"])[0]])

    def _share(self, stack: ExitStack, size: int) -> SharedMemory | None:
        """A region registered with the server, or None if it has another /dev/shm or ours is nearly full."""
        if not self._shares_memory or shutil.disk_usage(SHARED_MEMORY).free < 4 * TILES_IN_FLIGHT * size:
            return None
        client, region = self._client(), SharedMemory(f"{CLIENT_PREFIX}{uuid.uuid4().hex}-held", create=True, size=size)
        stack.callback(region.unlink)
        stack.callback(region.close)
        stack.enter_context(holding(SHARED_MEMORY / region.name))
        try:
            client.register_system_shared_memory(
                region.name, f"/{region.name}", size, **self._keywords(CONNECT_SECONDS)
            )
        except self._library.InferenceServerException as error:
            log.debug("not using shared memory: %s", error)
            self._shares_memory = False
            return None
        stack.callback(unregister, client, region.name, **self._keywords(1.0))
        return region


def unregister(client: Any, name: str, **keywords: Any) -> None:
    """Have the server release a region. It may hold one for a moment after answering, so this retries."""
    for pause in UNREGISTER_PAUSES:
        time.sleep(pause)
        try:
            client.unregister_system_shared_memory(name, **keywords)
            return
        except Exception as error:  # either client's own, or the socket's
            if "in use" not in str(error):
                return
