"""The second promise: what users stored with each release still opens whole. `write_RELEASE.py` made its archive."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.serving import caller, free_ports
from tests.support import make_pair, psnr, read
from unips import Sharpener
from unips.fusion.fuse import METHOD
from unips.fusion.statistics.mosaic import build_mosaic, part_of
from unips.inference.backends import Choice
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler, SamplerInputs
from unips.jobs.resume.journal import Journal
from unips.jobs.tiles.job import TileJob
from unips.serving.supervisor.environment import prepare_environment
from unips.serving.supervisor.server import Server
from unips_export.verify.cases import Case, relative_error
from unips_model.checkpoint import load_checkpoint

FORMAT_VERSIONS = {"a58ebee": 1, "e2fe214": 2, "8d54cbb": 3}
pytestmark = [pytest.mark.parametrize("release", FORMAT_VERSIONS, indirect=True), pytest.mark.usefixtures("release")]


@pytest.mark.parametrize("backend", ["native", "openvino", "onnxruntime"])
@pytest.mark.parametrize("name", ["lean", "paper"])
def test_a_bundle_gives_the_numbers_that_it_gave(release, name, backend):
    bundle, then = load_bundle(name), np.load("walk.npz")
    assert bundle.manifest["version"] == FORMAT_VERSIONS[release]
    sampler = Sampler(bundle.info, Choice(backend, "fp32", 1).open(bundle))
    mosaic = build_mosaic([np.ones((16, 16), bool)], lambda index: part_of(then["mosaic"][index]))[None]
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


def test_a_training_run_goes_on(cli, release):
    for kind in ("", "tiny-") if release == "8d54cbb" else ("",):
        assert load_checkpoint(f"{kind}run").training["iterations_done"] == 2
        flags = f"--init {kind}checkpoint --out {kind}run --iterations 4 --batch 2 --crop 32 --threads 1 -q"
        assert cli("train", "imagery", *flags.split()) == (0, "", "")
        assert load_checkpoint(f"{kind}run").training["iterations_done"] == 4


def test_a_stopped_scenes_tiles_are_done_again_since_fusion_has_changed(cli, release):
    stopped, scenes = {"out.tif": "nano"}, ["pan.tif", "ms.tif"]
    if release != "a58ebee":
        stopped["by-lean.tif"] = "lean"
    for out, model in stopped.items():
        journal, flags = Journal.read(Path(f"{out}.partial", "journal.json")), ["--tile", 32, "--model", model, "-q"]
        assert len(journal.checksums) == 4
        assert journal.identity["method"][0] < METHOD
        code, _, said = cli("sharpen", *scenes, out, *flags, "--precision", "fp32", "--resume")
        assert (code, "its tiles are done again" in said) == (0, True)
        cli("sharpen", *scenes, "unbroken.tif", *flags, "--precision", "fp32", "--overwrite")
        np.testing.assert_array_equal(read(out), read("unbroken.tif"))


def test_a_stopped_scene_is_finished_with_no_seam(cli, release, monkeypatch):
    """A stored model's run is stopped at the fifth of its nine tiles. Another back end fuses the rest."""
    command, fuse, fused = ["sharpen", "pan.tif", "ms.tif", "--tile", 32, "--model", "lean", "-q"], TileJob.fuse, []
    command += ["--precision", "fp32", "--threads", 1]

    def counted(job, tile, network):
        fused.append(tile)
        if len(fused) == 5:
            raise KeyboardInterrupt
        return fuse(job, tile, network)

    def sharpen(out, *flags):
        return cli(*command[:3], out, *command[3:], *flags)[0]

    assert sharpen("unbroken.tif") == 0
    monkeypatch.setattr(TileJob, "fuse", counted)
    assert sharpen("joined.tif") == 130
    kept = len(Journal.read(Path("joined.tif.partial", "journal.json")).checksums)
    assert 0 < kept <= 4
    before = len(fused)
    assert sharpen("joined.tif", "--resume", "--backend", "onnxruntime") == 0
    assert len(fused) - before == 9 - kept
    # The two back ends round differently, which can move a value by one count.
    np.testing.assert_allclose(read("joined.tif"), read("unbroken.tif"), rtol=0, atol=1)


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
            assert psnr(call(pan[None], ms[None])[0], local(pan, ms)) > 80
            assert psnr(call(pan[None], ms[None], steps=2, guidance=5.0)[0], local(pan, ms, 2, 5)) > 80
        assert psnr(remote(pan, ms), local(pan, ms)) > 80
    finally:
        server.stop()
