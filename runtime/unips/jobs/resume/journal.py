"""A stopped job's journal: what its pixels depend on, and a checksum of each tile that is done."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from unips.errors import ModelError, without_secrets
from unips.jobs.tiles.tiling import WIDE_SIDE, Layout
from unips.limits import USUAL_TILE
from unips.storage.atomic import write_json
from unips.storage.formats import LaterVersionError, read_versioned

FORMAT, VERSION = "unips resume state", 2
SAME_STATISTICS = 1e-6  # Another CPU's rounding may change a band's mean by this share.

Identity = dict[str, Any]


class DamagedJournalError(ModelError):
    """A journal is not one that any release could have written."""


@dataclass(frozen=True)
class Journal:
    """`identity["method"]` holds fusion's version, and the shipped weights' digest if the job may be using them."""

    identity: Identity
    checksums: list[int]

    @classmethod
    def read(cls, path: Path) -> "Journal":
        """Raises `DamagedJournalError` unless the file has all that a resumed run relies on."""
        try:
            stored = read_versioned(path, FORMAT, VERSION)
            # Version 1 recorded no method. It was written by the first version of fusion.
            journal = cls({"method": [1, None], **stored["identity"]}, list(map(int, stored["checksums"])))
            _essentials(journal.identity), _uses_shipped_model(journal.identity)
            journal.layout()[0]
        except LaterVersionError:
            raise
        except (ModelError, ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            raise DamagedJournalError(f"its journal, {path}, is damaged") from None
        return journal

    def layout(self) -> Layout:
        return Layout(**self.identity["tile"])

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


def _input_essentials(stamp: str | list[Any]) -> str | list[Any]:
    """A link may be signed anew, and so may those in a STAC item, whose own file then changes."""
    if isinstance(stamp, str):
        return without_secrets(stamp)
    return stamp[0] if stamp[0].lower().endswith((".json", ".geojson")) else stamp


def _essentials(identity: Identity) -> Identity:
    """The identity without what may change before a run resumes: the release, signatures, the back end and its halo."""
    precision, side = identity.get("engine", "").partition(" ")[2], identity.get("tile", {}).get("side")
    # Journals of version 1 and 2 may hold a link's query, both here and in its bands' file names.
    inputs = [_input_essentials(stamp) for stamp in identity.get("inputs", [])]
    bands = [[name.partition("?")[0], index] for name, index in identity.get("bands", [])]
    return identity | {
        "inputs": inputs,
        "bands": bands,
        "version": None,
        "method": None,
        "engine": precision,
        "tile": side,
    }


def _is_same(key: str, begun: Any, now: Any) -> bool:
    if key == "statistics":
        with suppress(TypeError, ValueError):  # A damaged list is compared as it is.
            return np.shape(begun) == np.shape(now) and np.allclose(begun, now, rtol=SAME_STATISTICS, atol=0)
    if key == "tile" and begun in (
        USUAL_TILE,
        WIDE_SIDE,
    ):  # Back ends differ in their default. A run keeps its own tiles.
        return now in (USUAL_TILE, WIDE_SIDE)
    return begun == now


def changed_settings(begun: Identity, now: Identity) -> list[str]:
    """The inputs and options that differ between a stopped job and this one."""
    begun, now = _essentials(begun), _essentials(now)
    return [key for key, value in now.items() if not _is_same(key, begun.get(key), value)]
