"""The second promise: what users stored with each release still opens whole. `write_RELEASE.py` made its archive."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.serving import caller, free_ports
from tests.support import make_pair, psnr, read
from unips import Sharpener
from unips.fusion.statistics.mosaic import build_mosaic
from unips.inference.backends import Choice
from unips.inference.bundle import load_bundle
from unips.inference.sampler import Sampler, SamplerInputs
from unips.serving.environment import prepare_environment
from unips.serving.launcher import Server
from unips_export.verify.cases import Case, relative_error
from unips_model.checkpoint import load_checkpoint

FORMAT_VERSIONS = {"a58ebee": 1, "e2fe214": 2}
pytestmark = [pytest.mark.parametrize("release", FORMAT_VERSIONS, indirect=True), pytest.mark.usefixtures("release")]


@pytest.mark.parametrize("backend", ["native", "openvino", "onnxruntime"])
@pytest.mark.parametrize("name", ["lean", "paper"])
def test_a_bundle_gives_the_numbers_that_it_gave(release, name, backend):
    bundle, then = load_bundle(name), np.load("walk.npz")
    assert bundle.manifest["version"] == FORMAT_VERSIONS[release]
    sampler = Sampler(bundle.info, Choice(backend, "fp32", 1).open(bundle))
    mosaic = build_mosaic([np.ones((16, 16), bool)], then["mosaic"].__getitem__)[None]
    optics = then.get("optics", np.ones((1, 5), np.float32))  # No model of version 1 reads them.
    inputs = SamplerInputs(then["ms"], then["cues"], optics, *sampler.mapping(mosaic), steps=3)
    assert relative_error(then["ms"] + sampler.sample(inputs)[0], then[name]) < 1e-5
    case = Case.make(1, 3, 16, 24)
    expected = case.through_reference(load_checkpoint(name).model, 1, 1e9)
    assert relative_error(case.through_bundle(sampler, 1, 1e9), expected) < 1e-4


def test_a_checkpoint_sharpens_as_its_bundle_does(tmp_path, monkeypatch):
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    pair = make_pair()[:2]
    assert psnr(*(Sharpener(model, precision="fp32")(*pair) for model in ("checkpoint", "lean"))) > 80


def test_a_training_run_goes_on(cli):
    assert load_checkpoint("run").training["iterations_done"] == 2
    flags = "--init checkpoint --out run --iterations 4 --batch 2 --crop 32 --threads 1 -q"
    assert cli("train", "imagery", *flags.split()) == (0, "", "")
    assert load_checkpoint("run").training["iterations_done"] == 4


def test_a_stopped_scene_is_finished_with_no_seam(cli, release):
    assert len(json.loads(Path("out.tif.partial", "journal.json").read_text())["checksums"]) == 4
    code, _, said = cli("sharpen", "pan.tif", "ms.tif", "out.tif", "--tile", 32, "--resume", "-q")
    assert code == 0
    assert "its tiles are done again" in said or release != "a58ebee"
    cli("sharpen", "pan.tif", "ms.tif", "unbroken.tif", "--tile", 32, "-q")
    np.testing.assert_array_equal(read("out.tif"), read("unbroken.tif"))


def test_a_triton_repository_serves(tmp_path):
    environment, ports, log = prepare_environment(), free_ports(), tmp_path / "triton.log"
    command = environment.command(tmp_path / "repository", "127.0.0.1", ports)
    with log.open("wb") as output:
        process = subprocess.Popen(command, env=environment.variables(), stderr=output, start_new_session=True)
    server, (pan, ms, _) = Server(process, "127.0.0.1", ports, log), make_pair(48, 64)
    try:
        server.wait_until_ready()
        local, remote = Sharpener("lean", "native"), Sharpener(server=f"127.0.0.1:{ports['grpc']}")
        with caller(server, "grpc") as call:
            assert psnr(call(pan[None], ms[None])[0], local(pan, ms, 10)) > 80
            assert psnr(call(pan[None], ms[None], steps=2, guidance=5.0)[0], local(pan, ms, 2, 5)) > 80
        assert psnr(remote(pan, ms), local(pan, ms)) > 80
    finally:
        server.stop()
