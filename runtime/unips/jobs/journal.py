"""A stopped job's journal: what its pixels depend on, and a checksum of each tile that is done."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unips.storage.atomic import write_json
from unips.storage.formats import read_versioned

FORMAT, VERSION = "unips resume state", 2
SAME_STATISTICS = 1e-6  # The relative difference in a band's mean that another CPU's rounding may cause.

Identity = dict[str, Any]


@dataclass(frozen=True)
class Journal:
    """`identity["method"]` holds fusion's version, and the shipped weights' digest if the job may be using them."""

    identity: Identity
    checksums: list[int]

    @classmethod
    def read(cls, path: Path) -> "Journal":
        stored = read_versioned(path, FORMAT, VERSION)
        # Version 1 recorded no method. It was written by the first version of fusion.
        return cls({"method": [1, None], **stored.get("identity", {})}, stored.get("checksums", []))

    def write(self, path: Path) -> None:
        write_json(path, {"format": FORMAT, "version": VERSION, "identity": self.identity, "checksums": self.checksums})


def _uses_shipped_model(identity: Identity) -> bool:
    """Whether the job ran on the weights that its own release shipped. Its model's tag has the digest's start."""
    shipped_digest = identity["method"][1]
    return shipped_digest is not None and shipped_digest[:12] in identity.get("model", "")


def why_outdated(begun: Identity, now: Identity) -> str | None:
    """How an upgrade has made the finished tiles unfit to join with new ones, or None if it has not."""
    if begun["method"][0] != now["method"][0]:
        return "a release that fused differently"
    if _uses_shipped_model(begun) and _uses_shipped_model(now) and begun["model"] != now["model"]:
        return f"a release that shipped other weights ({begun['model']}, and now {now['model']})"
    return None


def _essentials(identity: Identity) -> Identity:
    """The identity without what may change before a run resumes: the release, the back end and its halo."""
    precision, side = identity.get("engine", "").partition(" ")[2], identity.get("tile", {}).get("side")
    return identity | {"version": None, "method": None, "engine": precision, "tile": side}


def _is_same(key: str, begun: Any, now: Any) -> bool:
    if key == "statistics" and np.shape(begun) == np.shape(now):
        return np.allclose(begun, now, rtol=SAME_STATISTICS, atol=0)
    return begun == now


def changed_settings(begun: Identity, now: Identity) -> list[str]:
    """The inputs and options that differ between a stopped job and this one."""
    begun, now = _essentials(begun), _essentials(now)
    return [key for key, value in now.items() if not _is_same(key, begun.get(key), value)]
