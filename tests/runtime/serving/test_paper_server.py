"""The paper's network on the real `tritonserver`."""

from pathlib import Path

import numpy as np
import pytest
import tritonclient.grpc as grpc
from tritonclient.utils import InferenceServerException

from tests.runtime.serving.servers import answer, infer, running
from tests.support import landsat, make_pair, psnr
from unips import Sharpener


@pytest.fixture(scope="module")
def server(tiny_bundle):
    with running("--model", tiny_bundle.folder, "--backend", "native", "--threads", 1, "--queue-mb", 64) as started:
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


def test_a_small_request_of_many_bands_keeps_to_the_limit_on_memory(server):
    """Each group of 16 bands has a mosaic of over 4 MB, whatever the image's size."""

    def peak_megabytes():
        statuses = (Path(f"/proc/{member}/status").read_text() for member in server.members)
        return sum(int(text.partition("VmHWM:")[2].split()[0]) for text in statuses) >> 10

    pan, ms, _ = make_pair(16, 16, 4, 2)
    pans, mss, before = np.stack([pan] * 8), np.stack([np.tile(ms, (128, 1, 1))] * 8), peak_megabytes()
    assert answer(server, pans[:2], mss[:2], steps=1).as_numpy("FUSED").shape == (2, 512, 16, 16)
    assert peak_megabytes() - before < 256
    with pytest.raises(InferenceServerException, match=r"INVALID_ARGUMENT.*--queue-mb is 64"):
        answer(server, pans, mss, steps=1)


def test_mit_refuses_a_mosaic_that_it_cannot_read(server):
    with grpc.InferenceServerClient(server.url) as client:
        for shape in ((1, 1, 32, 32), (1, 3, 40, 32), (1, 2, 32, 1056)):
            mosaic = grpc.InferInput("mosaic", shape, "FP32").set_data_from_numpy(np.zeros(shape, np.float32))
            with pytest.raises(InferenceServerException, match="MiT takes a PAN"):
                client.infer("unips_mit", [mosaic])


def test_a_request_runs_through_the_triton_kernels(sharpener):
    pan, ms, _ = make_pair(16, 24, 3, 2)
    with running("--backend", "torch", "--precision", "fp32", "--threads", 1) as server:
        assert psnr(infer(server, pan, ms, steps=2, guidance=5.0), sharpener(pan, ms, 2, 5.0)) > 100
