"""A plain Triton Python model that calls eager PyTorch: what `serving.py --plain` compares our server with.

It has one instance and answers one request at a time, as Triton's examples do. The work around the network is
unips's own, so that both servers give the same answer and differ only in how they run and serve the network.
"""

import json
from typing import Any

import numpy as np
import torch

from unips.arrays import Array
from unips.imagery.arrays.from_numpy import composite_from_arrays
from unips.inference.bundle import PAPER
from unips.inference.model_source import load_bundle
from unips.inference.sampler import SamplerInputs
from unips.jobs.tiles.job import prepare_job, threaded
from unips.options import Options
from unips.workers import SERIAL
from unips_model.checkpoint import load_checkpoint


class EagerNetwork:
    """The reference as a `Network`, for one unguided tile. Its forward pass runs MiT too, so `mapping` only waits."""

    specialises = False

    def __init__(self, folder: str) -> None:
        self.info, self.model = load_bundle(folder).info, load_checkpoint(folder).model.eval()

    def with_streams(self, count: int) -> "EagerNetwork":
        return self

    def mapping(self, mosaic: Array) -> tuple[Array, Array]:
        self.mosaic = mosaic
        unused = np.zeros((1, self.info.mosaic_bands(mosaic.shape), self.info.latent), np.float32)
        return unused, unused.swapaxes(1, 2)

    def sample(self, inputs: SamplerInputs) -> tuple[Array, Array]:
        others = (self.mosaic,) if self.info.family == PAPER else (self.mosaic, inputs.optics)
        ms, conditioning, *rest = map(torch.tensor, (inputs.ms, inputs.conditioning, *others))
        with torch.inference_mode():
            fused = self.model(ms, conditioning, inputs.steps, 0.0, None, *rest)
        return (fused - ms).numpy(), np.zeros((1, inputs.steps), np.float32)


class TritonPythonModel:
    def initialize(self, arguments: dict[str, str]) -> None:
        self.network = EagerNetwork(json.loads(arguments["model_config"])["parameters"]["bundle"]["string_value"])

    def _answer(self, request: Any) -> Any:
        import triton_python_backend_utils as triton

        pan, ms = (triton.get_input_tensor_by_name(request, name).as_numpy()[0] for name in ("PAN", "MS"))
        options = Options(json.loads(request.parameters()).get("steps"), tile=max(64, *pan.shape))
        job = prepare_job(composite_from_arrays(pan, ms, options, True), options, self.network)
        return triton.InferenceResponse([triton.Tensor("FUSED", job.assemble(threaded(self.network, SERIAL))[None])])

    def execute(self, requests: list[Any]) -> list[Any]:
        return [self._answer(request) for request in requests]
