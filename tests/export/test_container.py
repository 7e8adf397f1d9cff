"""What the container runs, on a pretend GPU. The builder and the server are stand-ins."""

import math
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.inference.pretend_gpu import pretend_engines
from tests.support import ROOT
from unips.inference.backend_table import CONTAINER_TENSORRT
from unips.inference.bundle import GRAPHS, SHIPPED
from unips.inference.engines import ENGINE_SIDE
from unips.serving.repository import BUNDLE, NATIVE_LOOPS
from unips_export import container
from unips_export.build import write_bundle
from unips_model.checkpoint import load_checkpoint


@pytest.fixture
def start(gpu, monkeypatch, tmp_path):
    """Runs the entry point, and gives its status, the builder's flags and the server's command."""
    builds, servers = [], []

    def build(flags):
        builds.append(flags)
        version = sys.modules["tensorrt"].__version__
        pretend_engines(SHIPPED, Path(flags[-1]), version=version, gpus=[gpu.architecture])
        return 0

    monkeypatch.setattr(container.command, "main", build)
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(os, "execvp", lambda name, command: servers.append(command))

    def run(*flags):
        builds.clear()
        servers.clear()
        status = container.main(["--models", str(tmp_path / "models"), *flags])
        return status, builds[0] if builds else None, servers[0] if servers else None

    return run


def test_the_first_start_builds_and_the_next_only_serves(start, tmp_path):
    (tmp_path / "models").mkdir()
    status, flags, server = start()
    assert (status, flags[:2], server[-1]) == (0, ["--target", "tensorrt"], f"--model-repository={tmp_path}/models")
    assert all((tmp_path / "models" / f"unips_{graph}" / "1" / "model.plan").is_file() for graph in GRAPHS)
    assert start() == (0, None, server)


def test_a_repository_is_built_from_its_own_weights_and_keeps_its_settings(start, cli, tmp_path):
    assert cli("repository", tmp_path / "models", "--backend", "tensorrt", "--deadline", 7)[0] == 0
    status, flags, server = start("--build-only", "--standard-ops")
    assert (status, flags[:3], server) == (0, ["--model", str(tmp_path / "models" / BUNDLE), "--standard-ops"], None)
    assert "deadline" in (tmp_path / "models" / "unips_bridge" / "config.pbtxt").read_text()
    assert start()[:2] == (0, None)


@pytest.mark.parametrize("cause", ["this is 11.5", "this GPU is sm 120"])
def test_foreign_plans_are_refused_with_the_command_that_rebuilds_them(start, gpu, capsys, tmp_path, cause):
    start()
    if "GPU" in cause:
        gpu.architecture = 120
    else:
        sys.modules["tensorrt"].__version__ = "11.5"
    assert start() == (1, None, None)
    assert f"{cause}: in this container, run sh {tmp_path}/models/build_plans.sh" in capsys.readouterr().err
    assert start("--build-only")[0] == start()[0] == 0


def test_plans_that_the_image_cannot_load_never_reach_a_repository(refused, tmp_path):
    bundle = pretend_engines(SHIPPED, tmp_path / "bundle")
    flags = "--backend", "tensorrt", "--model", bundle.folder
    refused(["repository", tmp_path / "models", *flags], "TensorRT 11.4", CONTAINER_TENSORRT, "build_engines.py")
    assert not (tmp_path / "models").exists()


def test_any_other_repository_is_served_as_it_is(start, cli, tmp_path):
    assert cli("repository", tmp_path / "models")[0] == 0
    assert start()[:2] == (0, None)
    assert start("--build-only") == (1, None, None)


def test_the_script_reaches_the_real_builder(cli, tmp_path):
    cli("repository", tmp_path / "my models", "--backend", "tensorrt")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.defpath}", "CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run(["sh", tmp_path / "my models" / "build_plans.sh"], env=environment, capture_output=True)
    assert (result.returncode, b"no usable NVIDIA GPU" in result.stderr) == (1, True)


def test_one_tensorrt_is_named_everywhere():
    in_image = re.search("ARG TENSORRT=(.*)", (ROOT / "Dockerfile").read_text())[1]
    assert in_image.startswith(CONTAINER_TENSORRT)
    assert f"tensorrt_cu13=={in_image}\n" in (ROOT / "constraints.txt").read_text()


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
@pytest.mark.parametrize(("model", "side"), [("nano", ENGINE_SIDE), ("T", 448)])
def test_the_pool_holds_every_tile_in_flight(model, side, tmp_path):
    inputs, outputs = write_bundle(load_checkpoint(model), tmp_path).ports("step")
    tile = sum(4 * math.prod(port.shape(1, side, 4, 4)) for port in inputs + outputs)
    assert NATIVE_LOOPS * 3 * tile < container.POOL_BYTES
