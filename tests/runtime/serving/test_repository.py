"""The repositories that we lay out."""

import socket
import subprocess
import time
from pathlib import Path

import pytest
import tritonclient.grpc as grpc
from tritonclient.utils import InferenceServerException

from benchmarks.serving import free_ports
from unips.inference.bundle import GRAPHS
from unips.inference.model_source import load_bundle
from unips.serving.repository.layout import TEMPLATE
from unips.serving.supervisor.environment import prepare_environment


def test_the_committed_models_are_served_as_they_stand(cli, tmp_path):
    """A repository only appends this machine's settings to their configs."""
    assert cli("repository", tmp_path)[0] == 0
    for path in filter(Path.is_file, TEMPLATE.glob("*/**/*")):
        if "__pycache__" not in path.parts:
            assert (tmp_path / path.relative_to(TEMPLATE)).read_bytes().startswith(path.read_bytes())
    assert not (tmp_path / "README.md").exists()


def test_the_real_server_accepts_the_native_configs_up_to_their_missing_backend(cli, tmp_path):
    assert cli("repository", tmp_path / "models", "--device", "cpu")[0] == 0
    assert (tmp_path / "models" / "unips_step" / "1" / "model.onnx").read_bytes() == load_bundle().file(
        "step.onnx"
    ).read_bytes()
    assert cli("repository", tmp_path / "plans", "--backend", "tensorrt")[0] == 0
    assert cli("repository", tmp_path / "cuda")[0] == 0
    for_cuda = (tmp_path / "cuda" / "unips_mit" / "config.pbtxt").read_text()
    assert 'key: "use_tf32" value: "0"' in for_cuda
    (tmp_path / "models" / "unips_mit" / "config.pbtxt").write_text(for_cuda.replace("KIND_GPU gpus: [0]", "KIND_CPU"))
    for graph in GRAPHS:
        (tmp_path / "models" / f"plan_{graph}" / "1").mkdir(parents=True)
        config = (tmp_path / "plans" / f"unips_{graph}" / "config.pbtxt").read_text()
        config = config.replace(f"unips_{graph}", f"plan_{graph}").replace(
            "KIND_GPU gpus: [0]", "KIND_CPU"
        )  # refused with no GPU
        (tmp_path / "models" / f"plan_{graph}" / "config.pbtxt").write_text(config)
    (tmp_path / "plans" / "unips_fetch").rename(tmp_path / "models" / "unips_fetch")
    (tmp_path / "models" / "unsound" / "1").mkdir(parents=True)
    (tmp_path / "models" / "unsound" / "config.pbtxt").write_text(
        config.replace("plan_guided_step", "unsound").replace("-1", "-2")
    )

    environment, ports = prepare_environment(), free_ports()
    command = [*environment.command(tmp_path / "models", "127.0.0.1", ports), "--model-control-mode=explicit"]
    with subprocess.Popen(command, env=environment.variables(), stderr=subprocess.DEVNULL) as process:
        try:
            with socket.socket() as probe:
                while probe.connect_ex(("127.0.0.1", ports["grpc"])) and process.poll() is None:
                    time.sleep(0.1)
            client = grpc.InferenceServerClient(f"127.0.0.1:{ports['grpc']}")
            causes = {f"unips_{g}": "backend 'onnxruntime'" for g in GRAPHS} | {
                f"plan_{g}": "backend 'tensorrt'" for g in GRAPHS
            }
            for model, cause in (causes | {"unsound": "failed to poll"}).items():
                with pytest.raises(InferenceServerException, match=cause):
                    client.load_model(model)
            client.load_model("unips_bridge")
            client.load_model("unips_fetch")
        finally:
            process.terminate()


def test_writing_a_repository_again_keeps_the_users_models_and_escapes_its_name(cli, tmp_path):
    folder = tmp_path / "models\x1b[2J"
    assert cli("repository", folder)[0] == 0
    theirs = folder / "resnet" / "config.pbtxt"
    theirs.parent.mkdir()
    theirs.write_text("theirs")
    code, printed, _ = cli("repository", folder, "--device", "cpu")
    assert (code, theirs.read_text(), (folder / "unips_fetch").exists()) == (0, "theirs", False)
    assert "models\\x1b[2J" in printed
