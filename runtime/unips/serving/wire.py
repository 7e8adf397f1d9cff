"""The messages that pass between our own models and client. They are not public, and never pickled."""

import json
from collections.abc import Mapping
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import safetensors.numpy

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.radiometry import Radiometry
from unips.fusion.survey import Survey, band_groups
from unips.inference.sampler import Walk

VERSION = 2
_FACTS = "facts"
_WALK_ARRAYS = "ms", "cues", "mapping", "inverse"


def pack(facts: Mapping[str, Any], arrays: Mapping[str, Array] | None = None) -> bytes:
    header = np.frombuffer(json.dumps({**facts, "version": VERSION}).encode(), np.uint8)
    return safetensors.numpy.save({_FACTS: header, **{k: np.ascontiguousarray(v) for k, v in (arrays or {}).items()}})


def unpack(message: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        arrays = safetensors.numpy.load(message)
        facts = json.loads(arrays.pop(_FACTS).tobytes())
    except (safetensors.SafetensorError, KeyError, ValueError):
        raise InputError("this is an inner model, whose messages are not public: call the model unips") from None
    if facts.pop("version", None) != VERSION:
        raise InputError("the client and the server run releases of unips that cannot talk: install the same on both")
    return facts, arrays


def pack_walk(walk: Walk, digest: str) -> bytes:
    arrays = {name: getattr(walk, name) for name in _WALK_ARRAYS}
    facts = {"call": "walk", "steps": walk.steps, "reuse": walk.reuse, "digest": digest}
    return pack(facts, {**arrays, **walk.guidance})


def unpack_walk(facts: dict[str, Any], arrays: dict[str, Array]) -> Walk:
    ms, cues, mapping, inverse = (arrays.pop(name) for name in _WALK_ARRAYS)
    return Walk(ms, cues, mapping, inverse, facts["steps"], arrays, bool(facts.get("reuse")))


def pack_survey(survey: Survey) -> bytes:
    """All but the first mosaic, which travels as a tensor of its own."""
    arrays = {f"mosaic{index}": mosaic for index, mosaic in enumerate(survey.mosaics) if index}
    for index, radiometry in enumerate(survey.radiometries):
        arrays |= {f"{name}{index}": np.atleast_1d(value) for name, value in asdict(radiometry).items()}
    arrays |= {f"noise{index}": shares for index, shares in enumerate(survey.noise)}
    facts = {name: getattr(survey, name) for name in ("shift", "aligned", "has_gaps", "has_zeros")}
    return pack(
        {**facts, "bands": survey.groups[-1].stop, "fullest": [(s.start, s.stop) for s in survey.fullest]}, arrays
    )


def unpack_survey(message: bytes) -> Survey:
    """Its `mosaics` begin with the second."""
    facts, arrays = unpack(message)
    groups, (rows, columns), shift = band_groups(facts.pop("bands")), facts.pop("fullest"), facts.pop("shift")

    def radiometry(index: int) -> Radiometry:
        mean, forward, backward, *numbers = (arrays[f"{field.name}{index}"] for field in fields(Radiometry))
        return Radiometry(mean, forward, backward, *(number.item() for number in numbers))

    return Survey(
        shift=(shift[0], shift[1]),
        groups=groups,
        radiometries=[radiometry(index) for index in range(len(groups))],
        noise=[arrays[f"noise{index}"] for index in range(len(groups))],
        mosaics=[arrays[f"mosaic{index}"] for index in range(1, len(groups))],
        fullest=(slice(*rows), slice(*columns)),
        **facts,
    )
