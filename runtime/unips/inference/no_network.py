"""What takes the network's place for `fast`, so that jobs, tags and clusters need no second path."""

from typing import NoReturn, Self

from unips.inference.bundle import INPUTS_VERSION, ModelInfo

NO_MODEL = ModelInfo(
    name="none",
    digest="",
    trained=True,
    steps=0,
    lean=True,
    latent=0,
    multiple=1,
    state_channels=0,
    state_shrink=1,
    inputs_version=INPUTS_VERSION,
)


class NoNetwork:
    """A `Network` that is never called, because fusion stops at the classical injection."""

    specialises = False
    info = NO_MODEL

    def with_streams(self, count: int) -> Self:
        return self

    def mapping(self, *_: object) -> NoReturn:
        raise AssertionError("fast fusion runs no network")

    sample = mapping
