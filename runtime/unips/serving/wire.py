"""The messages that pass between our own models and client. They are not public, and never pickled."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import safetensors.numpy

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.registration.alignment import Alignment
from unips.fusion.statistics.band_kinds import BandKinds
from unips.fusion.statistics.clouds import Cloud
from unips.fusion.statistics.first_pass import Group, SceneStatistics
from unips.fusion.statistics.haze import Haze
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.peak import Peak
from unips.fusion.statistics.radiometry import Radiometry
from unips.imagery.geometry.warp import DisplacementField, Warp
from unips.inference.bundle import INPUTS_VERSION, ModelInfo
from unips.inference.sampler import SamplerInputs

VERSION = 2
# Starts the error of a full or draining server. The HTTP client of release 0.1.0 retries only on the first word.
BUSY = "UNAVAILABLE: the server is"
# With its info, a server names the Triton model that keeps these weights when a newer version comes.
SERVED_AS = "served_as"
_HEADER = "facts"
# Each array of `SamplerInputs`, and its name in a message.
_SAMPLER_ARRAYS = {"ms": "ms", "conditioning": "cues", "optics": "optics", "mapping": "mapping", "inverse": "inverse"}
# The fields of `ModelInfo` that a client knows if it does not list them, as that of release 0.1.0 does not.
_FIRST_INFO_FIELDS = (
    "name",
    "digest",
    "trained",
    "steps",
    "lean",
    "latent",
    "multiple",
    "state_channels",
    "state_shrink",
    "takes_bands",
)


@dataclass(frozen=True)
class Measured:
    """What the first step of an ensemble tells the last about one image."""

    statistics: SceneStatistics  # with no mosaics
    mappings: list[tuple[Array, Array]]  # of its groups of bands, but for the first if the ensemble maps that
    warnings: list[str]


_STATISTICS_PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        (SceneStatistics, Group, Radiometry, Agreement, Haze, BandKinds, Peak, Cloud),
        (Alignment, Warp, DisplacementField, Measured, list, tuple),
    )
    for kind in kinds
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


def pack_info_request() -> bytes:
    known = [*(field.name for field in fields(ModelInfo)), SERVED_AS]
    return pack({"call": "info", "fields": known, "inputs_version": INPUTS_VERSION})


def pack_info(info: ModelInfo, request: Mapping[str, Any], served_as: str | None = None) -> bytes:
    """The fields that the client knows. One that it does not know can be left out only if it has its default."""
    known, values = request.get("fields", _FIRST_INFO_FIELDS), asdict(info)
    is_unknown = any(field.name not in known and values[field.name] != field.default for field in fields(info))
    if is_unknown or info.inputs_version > request.get("inputs_version", 2):  # Release 0.2.0 did not state its own.
        raise InputError(f"its model {info.name} needs a later release of unips than this client's: upgrade the client")
    if served_as:
        values[SERVED_AS] = served_as
    return pack({name: value for name, value in values.items() if name in known})


def pack_sampler_inputs(inputs: SamplerInputs, digest: str) -> bytes:
    arrays = {name: getattr(inputs, field) for field, name in _SAMPLER_ARRAYS.items()}
    header = {"call": "walk", "steps": inputs.steps, "reuse": inputs.reuse, "digest": digest}
    return pack(header, {**arrays, **inputs.guidance})


def unpack_sampler_inputs(header: dict[str, Any], arrays: dict[str, Array]) -> SamplerInputs:
    named = {field: arrays.pop(name) for field, name in _SAMPLER_ARRAYS.items()}
    return SamplerInputs(**named, steps=header["steps"], guidance=arrays, reuse=bool(header.get("reuse")))


def pack_measured(measured: Measured, admission: Mapping[str, Any]) -> bytes:
    """What was measured of an image, and its request's `admission`."""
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

    return pack({"survey": describe(measured), "admission": admission}, arrays)


def unpack_measured(message: bytes) -> tuple[Measured, dict[str, Any]]:
    header, arrays = unpack(message)

    def build(value: Any) -> Any:
        match value:
            case {"kind": "array", "name": name}:
                return arrays[name]
            case {"kind": "slice", "ends": ends}:
                return slice(*ends)
            case {"kind": kind, "items": items}:
                return _STATISTICS_PARTS[kind](map(build, items))
            case {"kind": kind, "fields": values}:
                return _STATISTICS_PARTS[kind](**{name: build(x) for name, x in values.items()})
        return value

    return build(header["survey"]), header["admission"]
