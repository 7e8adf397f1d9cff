"""The token that a server may ask of its clients. It is read from the environment, so that no script has to hold it."""

import os
import re

from unips.errors import InputError

TOKEN_VARIABLE = "UNIPS_TOKEN"
_HEADER = "authorization"
_GRPC_PREFIX = "triton-grpc-protocol-"  # Triton's gRPC service looks for its header under this prefix.
_ALL_BUT_HEALTH = "metadata,inference,shared-memory,model-config,model-repository,statistics,trace,logging"


def own_token() -> str | None:
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not re.fullmatch(r"[!-~]*", token):
        raise InputError(f"{TOKEN_VARIABLE} may hold only ASCII letters, digits and punctuation, with no spaces")
    return token or None


def token_headers(token: str | None, grpc: bool = False) -> dict[str, str]:
    """The headers that carry a token to Triton itself, or to a proxy in front of it."""
    names = [_HEADER, _GRPC_PREFIX + _HEADER] if grpc else [_HEADER]
    return dict.fromkeys(names, f"Bearer {token}") if token else {}


def token_flags(token: str | None) -> list[str]:
    """The flags with which Triton asks for a token."""
    flags = ["--http-restricted-api", "--grpc-restricted-protocol"] if token else []
    return [f"{flag}={_ALL_BUT_HEALTH}:{_HEADER}=Bearer {token}" for flag in flags]
