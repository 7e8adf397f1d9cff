"""The names that the `model.py` files of earlier releases' repositories import. Nothing current imports this."""

from typing import Any

from unips.serving.python_models.bridge import Bridge, Tiles
from unips.serving.python_models.graph import Fetch
from unips.serving.python_models.graph import GraphModel as Network
from unips.serving.python_models.prepare import Prepare
from unips.serving.python_models.stub import Model, respond, tensor

__all__ = ["Bridge", "Fetch", "Finish", "Network", "Prepare", "Tiles"]


class Finish(Model):
    """The last stage of a repository that the first release wrote. The bridge now does its work."""

    def execute(self, requests: list[Any]) -> list[Any]:
        return [respond({"FUSED": tensor(request, "ROUGH")}) for request in requests]
