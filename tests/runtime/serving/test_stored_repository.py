"""The container's way of serving, on the real `tritonserver` with a stand-in for its ONNX Runtime backend."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
from soak import write_other_nano
from tritonclient.utils import InferenceServerException

from benchmarks.serving import free_ports
from tests.runtime.inference.pretend_gpu import pretend_engines
from tests.runtime.serving.servers import infer, metric, wait_until
from tests.support import make_pair, psnr
from unips import Sharpener
from unips.errors import ServerError
from unips.inference.bundle import GRAPHS, SHIPPED, Bundle
from unips.inference.engines import EngineSet
from unips.serving.repository.layout import BUNDLE, CONFIG, lay_out_native
from unips.serving.supervisor import stored
from unips.serving.supervisor.environment import prepare_environment

# It runs the graphs of the one of BUNDLES that its repository names, and loses its "GPU" on an image of five bands.
STAND_IN = """
import os
from unips.inference.model_source import load_bundle
from unips.serving.python_models.graph import GraphModel
from unips.serving.python_models.stub import tensor, triton

class TritonPythonModel(GraphModel):
    def load(self):
        bundles = map(load_bundle, os.environ["BUNDLES"].split(os.pathsep))
        self.bundle = next(each for each in bundles if each.info.digest == self.bundle.info.digest)
        self.settings = {"backend": "onnxruntime"}
        super().load()

    def execute(self, requests):
        if self.name == "unips_condition" and tensor(requests[0], "ms").shape[1] == 5:
            return [triton.InferenceResponse(error=triton.TritonError("an illegal memory access was encountered"))]
        return super().execute(requests)
"""
SERVE = """
import pathlib, sys
from unips.console import report_errors
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.stored import serve_stored
settings = ServerSettings("127.0.0.1", {ports})
sys.exit(report_errors("container", lambda: serve_stored(pathlib.Path(sys.argv[1]), sys.argv[2:], settings)))
"""


def is_listening(port):
    """Triton's log says that a service has started a moment before it listens."""
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def serving_stored(models, *bundles):
    """The container's server on this repository, once it is ready. Its `log` is beside the repository."""
    backends, environment = models.with_name("backends"), prepare_environment()
    server = SimpleNamespace(ports=free_ports(), log=models.with_name("log"))
    (backends / "onnxruntime").mkdir(parents=True)
    (backends / "onnxruntime" / "model.py").write_text(STAND_IN)
    (backends / "python").symlink_to(environment.triton / "backends" / "python")
    program = *environment.program(), f"--backend-directory={backends}"
    command = [sys.executable, "-c", SERVE.format(ports=server.ports), models, *program]
    variables = environment.variables() | {"BUNDLES": os.pathsep.join(map(str, bundles))}
    with server.log.open("w") as output, subprocess.Popen(command, env=variables, stderr=output) as server.process:
        try:
            wait_until(lambda: is_listening(server.ports["metrics"]) or server.process.poll() is not None)
            assert server.process.poll() is None, server.log.read_text()
            wait_until(lambda: metric(server, "unips_requests_total", outcome="done"))
            yield server
        finally:
            server.process.terminate()


def test_it_serves_through_bls_until_a_fatal_cuda_error_ends_it_with_status_1(cli, sharpener, tmp_path):
    models = tmp_path / "models"
    assert cli("repository", models, "--device", "cpu")[0] == 0
    (models / "lost+found").mkdir()
    before = sorted(models.rglob("*"))
    with serving_stored(models, SHIPPED) as server:
        pan, ms, _ = make_pair(48, 64)
        assert psnr(infer(server, pan, ms, steps=3), sharpener(pan, ms, 3)) > 80
        with pytest.raises(InferenceServerException):
            infer(server, *make_pair(48, 64, bands=5)[:2])
        assert server.process.wait(300) == 1
    assert "container: error: the GPU cannot be used again" in server.log.read_text()
    assert sorted(models.rglob("*")) == before


def test_it_follows_a_repository_that_is_written_again_with_a_new_version(cli, sharpener, tmp_path):
    models, versions, pair = tmp_path / "models", tmp_path / "versions", make_pair(48, 64)[:2]
    shutil.copytree(SHIPPED, versions / "1")
    write = "repository", models, "--device", "cpu", "--model", versions
    assert cli(*write)[0] == 0
    with serving_stored(models, SHIPPED, write_other_nano(tmp_path / "new").folder) as server:
        assert psnr(infer(server, *pair), sharpener(*pair)) > 80
        shutil.copytree(tmp_path / "new", versions / "2")
        assert cli(*write)[0] == 0
        wait_until(lambda: "unips is version 2" in server.log.read_text() or server.process.poll() is not None)
        assert psnr(infer(server, *pair), Sharpener(tmp_path / "new", precision="fp32")(*pair)) > 80
        assert psnr(infer(server, *pair, model="unips.v1"), sharpener(*pair)) > 80


@pytest.mark.parametrize(("error", "ends"), [("an illegal memory access", True), ("no memory", False), (None, False)])
def test_a_gpu_that_tritons_own_process_has_lost_ends_the_server(error, ends):
    try:
        stored._check_gpu(SimpleNamespace(infer=lambda *_: error), "unips")
    except ServerError:
        assert ends
    else:
        assert not ends


@pytest.mark.parametrize("bls", [False, True])
def test_the_sampler_gets_the_engines_unless_bls_is_asked_for(tmp_path, bls):
    built, models, out = pretend_engines(SHIPPED, tmp_path / "bundle"), tmp_path / "models", tmp_path / "out"
    lay_out_native(built, models, "tensorrt", "gpu", deadline=7, tensorrt=EngineSet.of(built).version)
    (models / "resnet").mkdir()
    config = models / "unips" / CONFIG
    config.write_text(config.read_text().replace(built.info.digest, "of-other-weights"))
    stored.stage_repository(models, out, bls)

    assert (out / "resnet").resolve() == models / "resnet"
    public, bridge = ((out / model / CONFIG).read_text() for model in ("unips", "unips_bridge"))
    assert (built.info.digest in public, "of-other-weights" in public, "deadline" in bridge) == (True, False, True)
    assert ((out / "unips_step").exists(), (out / "unips_mit").exists()) == (bls, True)
    assert ('string_value: "tensorrt"' in bridge, "count: 1 " in bridge) == (not bls, not bls)
    for graph in [] if bls else GRAPHS:  # `file` checks each against the manifest
        assert Bundle.open(out / BUNDLE).file(f"{graph}.plan").read_bytes() == built.file(f"{graph}.plan").read_bytes()
