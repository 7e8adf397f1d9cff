"""What the container runs, on a pretend GPU. The builder and the server are stand-ins."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.inference.pretend_gpu import pretend_engines
from tests.support import ROOT
from unips.inference.backend_table import CONTAINER_TENSORRT
from unips.inference.bundle import GRAPHS, SHIPPED, Bundle
from unips.inference.engines import ENGINE_SIDE
from unips.serving.repository.aliases import stored_aliases
from unips.serving.repository.layout import BUNDLE, NATIVE_LOOPS, bundle_folder
from unips_export import container
from unips_export.build import write_bundle
from unips_model.checkpoint import load_checkpoint


@pytest.fixture
def start(gpu, monkeypatch, tmp_path):
    """Runs the entry point, and gives its status, the last build's flags and the server's arguments.

    `start.fails` decides, from its flags, each build's exit status.
    """
    builds, servers = [], []

    def build(flags):
        builds.append(flags)
        if status := run.fails(flags):
            return status
        version, plugins = sys.modules["tensorrt"].__version__, "--standard-ops" not in flags
        pretend_engines(SHIPPED, Path(flags[-1]), version=version, gpus=[gpu.architecture], plugins=plugins)
        return 0

    monkeypatch.setattr(container, "_export", build)
    monkeypatch.setattr("shutil.which", lambda name: name)
    monkeypatch.setattr(container, "serve_stored", lambda *arguments, bls: servers.append((*arguments, bls)))

    def run(*flags):
        builds.clear()
        servers.clear()
        status = container.main(["--models", str(tmp_path / "models"), *flags])
        return status, builds[-1] if builds else None, servers[0] if servers else None

    run.fails = lambda flags: 0
    return run


def age(models):
    """Make the volume's weights those of an earlier image."""
    path = models / BUNDLE / "manifest.json"
    manifest = json.loads(path.read_text())
    manifest["files"]["weights.safetensors"] = "0" * 64
    path.write_text(json.dumps(manifest))


def test_the_first_start_builds_and_the_next_only_serves(start, tmp_path):
    (tmp_path / "models" / "lost+found").mkdir(parents=True)
    status, flags, server = start()
    assert (status, flags[:4], server[0]) == (0, ["--model", "nano", "--target", "tensorrt"], tmp_path / "models")
    assert all((tmp_path / "models" / f"unips_{graph}" / "1" / "model.plan").is_file() for graph in GRAPHS)
    assert start() == (0, None, server)


def test_the_servers_flags_reach_it_and_build_nothing(start):
    start()
    status, flags, (_, _, settings, bls) = start("--drain", "5", "--bls", "--", "--log-verbose=1")
    assert (status, flags, settings.drain, settings.triton_args, bls) == (0, None, 5, ("--log-verbose=1",), True)


def test_a_repository_is_built_from_its_own_weights_and_keeps_its_settings_and_other_files(start, cli, tmp_path):
    models = tmp_path / "models"
    assert cli("repository", models, "--backend", "tensorrt", "--deadline", 7)[0] == 0
    theirs = [models / "mine" / "config.pbtxt", models / "unips_step" / "notes.txt", models / BUNDLE / "notes.txt"]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("theirs")
    status, flags, server = start("--build-only", "--standard-ops")
    assert (status, flags[:3], server) == (0, ["--model", str(models / BUNDLE), "--standard-ops"], None)
    assert "deadline" in (models / "unips_bridge" / "config.pbtxt").read_text()
    assert [path.read_text() for path in theirs] == ["theirs"] * 3
    assert start()[:2] == (0, None)


def test_several_models_are_built_and_one_that_lacks_engines_is_built_alone(start, tmp_path):
    models = tmp_path / "models"
    assert start("--model", "first=nano", "--model", f"second={SHIPPED}")[0] == 0
    plans = sorted(models.glob("*/1/model.plan"))
    assert (len(plans), stored_aliases(models)) == (2 * len(GRAPHS), {"first": "unips"})
    assert start()[:2] == (0, None)
    (models / "second_step" / "1" / "model.plan").unlink()
    assert start()[1][:2] == ["--model", str(models / bundle_folder("second"))]
    assert (sorted(models.glob("*/1/model.plan")), stored_aliases(models)) == (plans, {"first": "unips"})
    shutil.rmtree(models / bundle_folder("second"))
    assert start() == (1, None, None)


@pytest.mark.parametrize("failure", [1, -11])
def test_if_the_plugins_fail_it_builds_without_them_and_says_so(start, capsys, failure):
    start.fails = lambda flags: 0 if "--standard-ops" in flags else failure
    status, flags, server = start()
    assert (status, "--standard-ops" in flags, bool(server)) == (0, True, True)
    assert "tried again with --standard-ops" in capsys.readouterr().err
    assert start()[:2] == (0, None)
    assert "without the fused kernels" in capsys.readouterr().err


@pytest.mark.parametrize(("failure", "expected", "retried"), [(1, 1, True), (-6, 1, True), (2, 2, False)])
def test_a_build_that_fails_serves_nothing_and_leaves_nothing(start, tmp_path, failure, expected, retried):
    start.fails = lambda flags: failure
    status, flags, server = start()
    assert (status, "--standard-ops" in flags, server) == (expected, retried, None)
    assert not (tmp_path / "models").exists()


def test_an_older_images_weights_are_replaced(start, tmp_path):
    start()
    age(tmp_path / "models")
    assert start()[1][:4] == ["--model", "nano", "--precision", "fp32"]
    assert Bundle.open(tmp_path / "models" / BUNDLE).info.digest == Bundle.open(SHIPPED).info.digest
    assert start()[:2] == (0, None)


def test_weights_that_the_user_chose_stay(start, cli, tmp_path, capfd):
    cli("repository", tmp_path / "models", "--backend", "tensorrt")
    start()
    age(tmp_path / "models")
    assert start()[:2] == (0, None)
    assert "build_plans.sh --model nano" in capfd.readouterr().err


def test_a_volume_that_cannot_be_written_is_served_as_it_is(start, tmp_path, capsys, monkeypatch):
    start()
    age(tmp_path / "models")
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    status, flags, server = start()
    assert (status, flags, bool(server)) == (0, None, True)
    assert "weights stay in use" in capsys.readouterr().err
    assert start("--build-only") == (1, None, None)
    assert "chown it to" in capsys.readouterr().err


def test_the_real_exporters_failure_is_passed_on(gpu, tmp_path, capfd):
    assert container.main(["--models", str(tmp_path), "--precision", "fp8"]) == 2
    assert "build_engines.py: error: argument --precision" in capfd.readouterr().err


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


def test_the_script_reaches_the_entry_point(cli, tmp_path):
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
