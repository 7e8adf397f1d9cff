"""The paper's network on the real `tritonserver`."""

import numpy as np
import pytest
import tritonclient.grpc as grpc
from tritonclient.utils import InferenceServerException

from tests.runtime.serving.servers import infer, running
from tests.support import landsat, make_pair, psnr
from unips import Sharpener


@pytest.fixture(scope="module")
def server(tiny_bundle):
    with running("--model", tiny_bundle.folder, "--backend", "native") as started:
        yield started


@pytest.mark.parametrize(
    ("side", "bands", "options"),
    [(64, 7, {"steps": 10, "guidance": 1.0}), (44, 3, {"steps": 2, "peak": 30_000}), (32, 21, {"steps": 1})],
)
def test_the_ensemble_and_the_tile_client_return_what_sharpen_does(server, tiny_bundle, side, bands, options):
    pan = landsat()[0][:, :side, :side].astype("float32")
    ms = np.tile(landsat()[1][:, : side // 2, : side // 2], (3, 1, 1))[:bands].astype("float32")
    expected = Sharpener(tiny_bundle.folder, "native")(pan, ms, **options)
    assert psnr(infer(server, pan, ms, **options), expected) > 80
    assert psnr(Sharpener(server=server.url)(pan, ms, **options), expected) > 80


def test_mit_refuses_a_mosaic_that_it_cannot_read(server):
    with grpc.InferenceServerClient(server.url) as client:
        for shape in ((1, 1, 32, 32), (1, 3, 40, 32), (1, 2, 32, 1056)):
            mosaic = grpc.InferInput("mosaic", shape, "FP32").set_data_from_numpy(np.zeros(shape, np.float32))
            with pytest.raises(InferenceServerException, match="MiT takes a PAN"):
                client.infer("unips_mit", [mosaic])


def test_a_request_runs_through_the_triton_kernels(sharpener):
    pan, ms, _ = make_pair(16, 24, 3, 2)
    with running("--backend", "torch", "--precision", "fp32") as server:
        assert psnr(infer(server, pan, ms, steps=2, guidance=5.0), sharpener(pan, ms, 2, 5.0)) > 100
