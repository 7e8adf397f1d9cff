"""Several models on one real `tritonserver`, and new weights while it runs."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import tritonclient.grpc as grpc
from soak import write_other_nano

from tests.runtime.serving.servers import answer, in_flight, infer, metric, running, wait_until
from tests.support import make_pair, psnr
from unips import Sharpener, UnipsError
from unips.errors import InputWarning, ModelError
from unips.inference.bundle import SHIPPED, Bundle
from unips.serving.repository.aliases import stored_aliases
from unips.serving.repository.layout import BUNDLE, stored_bundle, stored_stems
from unips.serving.served_models import ServedModel, parse_models
from unips.serving.supervisor.stored import stage_repository

PAIR = make_pair(48, 48)[:2]


@pytest.fixture(scope="module")
def other_nano(tmp_path_factory):
    return write_other_nano(tmp_path_factory.mktemp("other") / "nano")


def wait_for_line(server, words):
    """The server's next message that holds these words."""
    for line in server.process.stderr:
        if words in line:
            return line
    raise AssertionError(f"the server ended without saying {words!r}")


def test_two_models_are_served_and_weights_change_with_no_dropped_request(sharpener, other_nano, tiny_bundle, tmp_path):
    versions, log, stop = tmp_path / "versions", tmp_path / "requests.jsonl", threading.Event()
    shutil.copytree(SHIPPED, versions / "1")
    expected = {"old": sharpener(*PAIR), "new": Sharpener(other_nano.folder, precision="fp32")(*PAIR)}

    def whose(result):
        (name,) = (name for name, image in expected.items() if psnr(result, image) > 80)
        return name

    def stream():
        seen = []
        while not stop.wait(0.1):
            seen.append(whose(infer(server, *PAIR)))
        return seen

    flags = "--model", f"ours={versions}", "--model", f"paper={tiny_bundle.folder}", "--request-log", log
    with ThreadPoolExecutor(2) as pool, running(*flags, "--precision", "fp32", "--threads", 1) as server:
        papers = Sharpener(tiny_bundle.folder, precision="fp32")(*PAIR, 2)
        assert psnr(infer(server, *PAIR, model="paper", steps=2), papers) > 80
        assert psnr(Sharpener(server=f"{server.url}/paper")(*PAIR, 2), papers) > 80
        assert whose(infer(server, *PAIR, model="ours")) == "old"
        assert metric(server, "unips_requests_total", model="paper", stage="bridge", outcome="done") == 2
        with pytest.raises(UnipsError, match="has no model absent"):
            Sharpener(server=f"{server.url}/absent")(*PAIR)

        try:
            begun_before, seen = Sharpener(server=server.url), pool.submit(stream)
            assert whose(begun_before(*PAIR)) == "old"
            shutil.copytree(other_nano.folder, tmp_path / "2")
            (tmp_path / "2" / "step.program").write_bytes(b"damaged")
            (tmp_path / "2").rename(versions / "2")
            assert "step.program" in wait_for_line(server, "version 2 of unips, in")
            assert whose(infer(server, *PAIR)) == "old"

            shutil.copyfile(other_nano.file("step.program"), versions / "2" / "step.program")
            wait_for_line(server, "unips and ours is version 2")
            assert {whose(infer(server, *PAIR, model=name)) for name in ("unips", "ours", "unips.v2")} == {"new"}
            by_number = answer(server, *(image[None] for image in PAIR), keywords={"model_version": "2"})
            assert whose(by_number.as_numpy("FUSED")[0]) == "new"
            assert whose(infer(server, *PAIR, model="unips.v1")) == whose(begun_before(*PAIR)) == "old"
            with grpc.InferenceServerClient(server.url) as client:
                assert client.is_server_ready()
                assert other_nano.info.digest in str(client.get_model_config("unips"))
        finally:
            stop.set()
        assert seen.result()[0] == "old" and seen.result() == sorted(seen.result(), reverse=True)

        # Taking a version away goes back to the one before, and its request in flight still ends on its weights.
        wait_until(lambda: not in_flight(server))
        long_one = pool.submit(infer, server, *make_pair(96, 96)[:2], steps=400)
        wait_until(lambda: in_flight(server))
        shutil.rmtree(versions / "2")
        wait_for_line(server, "unips and ours is version 1")
        assert whose(infer(server, *PAIR)) == "old"
        wait_for_line(server, "version 2 of unips is unloaded")
        assert psnr(long_one.result(), Sharpener(other_nano.folder, precision="fp32")(*make_pair(96, 96)[:2], 400)) > 80
        assert server.process.poll() is None
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    assert {(entry["model"], entry["outcome"]) for entry in entries} == {
        (model, "done") for model in ("unips.v1", "unips.v2", "paper")
    }


def test_the_first_model_is_unips_and_a_path_with_an_equals_sign_is_a_path(tmp_path):
    assert parse_models(None) == [ServedModel(("unips",), "nano")]
    assert [model.names for model in parse_models(["a=x", "b=y=z"])] == [("unips", "a"), ("b",)]
    assert parse_models([f"{tmp_path}/lr=0.1"])[0].source == f"{tmp_path}/lr=0.1"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["nano", "T"], "needs a name"),
        (["a=nano", "a=T"], "already served as a"),
        (["nano", "unips=T"], "already served as unips"),
        (["a b=nano"], "a name is"),
        (["a_bridge=nano"], "may not"),
        (["a="], "names no model"),
        (["nano", "a=no-such-folder"], "no-such-folder"),
    ],
)
def test_wrong_names_are_refused_and_write_nothing(refused, tmp_path, flags, cause):
    refused(["repository", tmp_path / "models", *(f"--model={flag}" for flag in flags)], cause)
    assert not (tmp_path / "models").exists()


def test_a_repository_holds_several_models_and_versions_and_drops_only_its_own(cli, other_nano, tmp_path):
    models, versions = tmp_path / "models", tmp_path / "versions"
    for number, folder in ((1, SHIPPED), (2, SHIPPED), (10, other_nano.folder)):
        shutil.copytree(folder, versions / str(number))
    assert cli("repository", models, "--model", "first=nano", "--model", f"second={versions}")[0] == 0
    assert stored_stems(models) == ["second.v10", "second.v2", "unips"]
    assert stored_aliases(models) == {"first": "unips", "second": "second.v10"}
    assert stored_bundle(models, "second.v10").info.digest == other_nano.info.digest

    (models / "second.v10_step" / "1" / "model.onnx").write_bytes(b"damaged")
    (followed,) = stage_repository(models, tmp_path / "staged", bls=False)
    assert (followed.newest, stored_aliases(tmp_path / "staged")) == (2, {"first": "unips", "second": "second.v2"})

    (models / "theirs_bridge").mkdir()
    (models / "theirs_bridge" / "config.pbtxt").write_text('name: "theirs_bridge"')
    assert cli("repository", models)[0] == 0
    assert [path.name for path in models.iterdir() if not path.name.startswith("unips")] == ["theirs_bridge"]


def test_a_repository_with_no_bundle_is_an_error_and_a_stray_version_is_not_served(cli, other_nano, tmp_path):
    models = tmp_path / "models"
    assert cli("repository", models)[0] == 0
    shutil.copytree(other_nano.folder, models / "unips_bridge" / "2" / "bundle")
    with pytest.warns(InputWarning, match="2 is not served"):
        stage_repository(models, tmp_path / "staged", bls=False)
    assert not (tmp_path / "staged" / "unips_bridge" / "2").exists()
    assert Bundle.open(tmp_path / "staged" / BUNDLE).info.digest == Bundle.open(SHIPPED).info.digest

    shutil.rmtree(models / BUNDLE)
    with pytest.raises(ModelError, match="holds no bundle"):
        stage_repository(models, tmp_path / "again", bls=False)
