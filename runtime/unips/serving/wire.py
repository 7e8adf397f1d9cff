"""The messages that pass between our own models and client. They are not public, and never pickled."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
import safetensors.numpy

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.registration.alignment import Alignment
from unips.fusion.statistics.first_pass import Group, SceneStatistics
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Radiometry
from unips.imagery.geometry.warp import DisplacementField, Warp
from unips.inference.sampler import SamplerInputs

VERSION = 2
_HEADER = "facts"
# Each array of `SamplerInputs`, and its name in a message.
_SAMPLER_ARRAYS = {"ms": "ms", "conditioning": "cues", "optics": "optics", "mapping": "mapping", "inverse": "inverse"}
_STATISTICS_PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (SceneStatistics, Group, Radiometry, Agreement, Alignment, Warp, DisplacementField, list, tuple)
}


def pack(header: Mapping[str, Any], arrays: Mapping[str, Array] | None = None) -> bytes:
    """A message: a JSON header and named arrays, as safetensors."""
    encoded = np.frombuffer(json.dumps({**header, "version": VERSION}).encode(), np.uint8)
    return safetensors.numpy.save({_HEADER: encoded, **{k: np.ascontiguousarray(v) for k, v in (arrays or {}).items()}})


def unpack(message: bytes) -> tuple[dict[str, Any], dict[str, Array]]:
    """A message's header and arrays."""
    try:
        arrays = safetensors.numpy.load(message)
        header = json.loads(arrays.pop(_HEADER).tobytes())
    except (safetensors.SafetensorError, KeyError, ValueError):
        raise InputError("this is an inner model, whose messages are not public: call the model unips") from None
    if header.pop("version", None) != VERSION:
        raise InputError("the client and the server run releases of unips that cannot talk: install the same on both")
    return header, arrays


def pack_sampler_inputs(inputs: SamplerInputs, digest: str) -> bytes:
    arrays = {name: getattr(inputs, field) for field, name in _SAMPLER_ARRAYS.items()}
    header = {"call": "walk", "steps": inputs.steps, "reuse": inputs.reuse, "digest": digest}
    return pack(header, {**arrays, **inputs.guidance})


def unpack_sampler_inputs(header: dict[str, Any], arrays: dict[str, Array]) -> SamplerInputs:
    named = {field: arrays.pop(name) for field, name in _SAMPLER_ARRAYS.items()}
    return SamplerInputs(**named, steps=header["steps"], guidance=arrays, reuse=bool(header.get("reuse")))


def pack_statistics(statistics: SceneStatistics, began: float) -> bytes:
    """A scene's statistics, and when its request `began`. The first mosaic is left out: it is its own tensor."""
    arrays: dict[str, Any] = {}

    def describe(value: Any) -> Any:
        if is_dataclass(value):
            return {"kind": type(value).__name__, "fields": {name: describe(x) for name, x in vars(value).items()}}
        if isinstance(value, np.ndarray):
            arrays[str(len(arrays))] = value
            return {"kind": "array", "name": str(len(arrays) - 1)}
        if isinstance(value, slice):
            return {"kind": "slice", "ends": [value.start, value.stop]}
        if isinstance(value, list | tuple):
            return {"kind": type(value).__name__, "items": list(map(describe, value))}
        return value

    mosaics = [np.zeros(0, np.float32), *statistics.mosaics[1:]]
    return pack({"survey": describe(replace(statistics, mosaics=mosaics)), "began": began}, arrays)


def unpack_statistics(message: bytes) -> tuple[SceneStatistics, float]:
    """The statistics, with an empty first mosaic, and when their request began."""
    header, arrays = unpack(message)

    def build(value: Any) -> Any:
        match value:
            case {"kind": "array", "name": name}:
                return arrays[name]
            case {"kind": "slice", "ends": ends}:
                return slice(*ends)
            case {"kind": kind, "items": items}:
                return _STATISTICS_PARTS[kind](map(build, items))
            case {"kind": kind, "fields": fields}:
                return _STATISTICS_PARTS[kind](**{name: build(x) for name, x in fields.items()})
        return value

    return build(header["survey"]), header["began"]
