"""Clients and servers of different releases."""

from dataclasses import MISSING, asdict, dataclass, fields

import pytest

from unips.errors import InputError
from unips.inference.bundle import ModelInfo
from unips.serving import wire

# All that release 0.1.0 knows: its client fails on any other field, and its server sends no other.
RELEASED = {"name": "m", "digest": "0", "trained": True, "steps": 1, "lean": True, "latent": 16, "multiple": 4}
RELEASED |= {"state_channels": 64, "state_shrink": 2, "takes_bands": True}


@dataclass(frozen=True)
class LaterInfo(ModelInfo):
    feature: int = 1


@pytest.mark.parametrize("request_", [{"call": "info"}, wire.unpack(wire.pack_info_request())[0]])
def test_an_older_client_is_served_unless_the_model_needs_what_it_lacks(request_):
    sent = wire.unpack(wire.pack_info(LaterInfo(**RELEASED), request_))[0]
    assert sent == (asdict(ModelInfo(**RELEASED)) if "fields" in request_ else RELEASED)
    with pytest.raises(InputError, match="upgrade the client"):
        wire.pack_info(LaterInfo(**RELEASED, feature=2), request_)


def test_what_an_older_server_leaves_out_has_a_default():
    assert {field.name for field in fields(ModelInfo) if field.default is MISSING} <= RELEASED.keys()


def test_a_client_that_cannot_make_the_models_inputs_is_told_to_upgrade():
    info, current = ModelInfo(**RELEASED, inputs_version=3), wire.unpack(wire.pack_info_request())[0]
    assert wire.unpack(wire.pack_info(info, current))[0]["inputs_version"] == 3
    with pytest.raises(InputError, match="upgrade the client"):
        wire.pack_info(info, {"call": "info", "fields": current["fields"]})
