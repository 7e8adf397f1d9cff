"""The answers of the real `tritonserver`, on loopback."""

import hashlib
import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tritonclient.grpc as grpc
import tritonclient.http as http
from soak import Load
from tritonclient.utils import InferenceServerException

from benchmarks.serving import caller, free_ports
from tests.runtime.serving.servers import answer, in_flight, infer, metric, reports, running, wait_until
from tests.support import ROOT, landsat, make_pair, psnr, read, run_unips, write_pair
from unips import InputWarning, Sharpener, UnipsError
from unips.inference.bundle import SHIPPED
from unips.inference.model_source import load_bundle
from unips.serving import wire
from unips.serving.client.network import RemoteNetwork, unregister
from unips_export.verify.cases import Case


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    log = tmp_path_factory.mktemp("server") / "requests.jsonl"
    forwarding = "--http-header-forward-pattern=^x-", "--grpc-header-forward-pattern", "trace"
    with running("--precision", "fp32", "--threads", 2, "--request-log", log, "--", *forwarding) as started:
        started.snippet = "".join([started.process.stdout.readline() for _ in range(6)][1:])
        started.logged = lambda: [json.loads(line) for line in log.read_text().splitlines()]
        yield started
        started.process.terminate()
        assert started.process.wait(30) == 0
        assert not started.leftovers()


@pytest.fixture(params=["grpc", "http"])
def call(request, server):
    with caller(server, request.param) as function:
        yield function


def test_the_printed_snippet_and_the_examples_work(server, sharpener, tmp_path):
    assert subprocess.check_output([sys.executable, "-c", server.snippet], text=True) == "(1, 4, 128, 128)\n"
    pan, ms, _ = make_pair(48, 64)
    for name in ("grpc", "http"):
        arguments = f"127.0.0.1:{server.ports[name]}", *write_pair(tmp_path, pan, ms), tmp_path / f"{name}.npy"
        command = sys.executable, ROOT / "examples" / f"{name}_client.py"
        assert "--model" in subprocess.check_output([*command, "--help"], text=True)
        subprocess.run([*command, *arguments], check=True)
        assert psnr(np.load(arguments[-1]), sharpener(pan, ms, 10, 1.0)) > 80


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((48, 64, 4, 4), {}),
        ((32, 32, 4, 4), {"steps": 10}),
        ((45, 39, 1, 3), {"steps": 2, "align": "none"}),
        ((50, 40, 19, 2.5), {"steps": 2, "guidance": 50.0}),
        ((48, 48, 8, 6), {"steps": 1, "sensor": "worldview-3"}),
        ((48, 48, 4, 4), {"steps": 1, "consistent": True, "nodata": -1}),
        ((48, 48, 4, 4), {"steps": 4, "reuse": True}),
        ((40, 600, 4, 4), {"fast": True}),
        ((16, 700, 3, 2), {"steps": 2, "mtf": 0.25, "guidance": "50"}),
    ],
)
def test_the_ensemble_returns_what_sharpen_does(call, sharpener, shape, options):
    pairs = [make_pair(*shape, seed=seed)[:2] for seed in range(2)]
    results = call(*map(np.stack, zip(*pairs, strict=True)), **options)
    local = {**options, "guidance": float(options.get("guidance", 0))}
    for pair, result in zip(pairs, results, strict=True):
        assert psnr(result, sharpener(*pair, **local)) > 80


def test_the_server_aligns_and_keeps_gaps(server, sharpener):
    pan, ms = landsat()[0][:, 4:164, 1:161].astype("float32"), landsat()[1][:, :80, :80].astype("float32")
    ms[:, :9, :9] = np.nan
    with caller(server, "shm") as call:
        result, expected = call(pan[None], ms[None], steps=1)[0], sharpener(pan, ms, 1)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(expected))
    assert (
        psnr(result[:, 18:], expected[:, 18:]) > 80 > psnr(result[:, 18:], sharpener(pan, ms, 1, align="none")[:, 18:])
    )


@pytest.mark.parametrize(
    ("pan", "ms", "parameters", "cause"),
    [
        ((1, 3, 32, 32), (1, 4, 8, 8), {}, "PAN"),
        ((1, 1, 32, 32), (4, 8, 8), {}, "MS|batch"),
        ((2, 1, 32, 32), (1, 4, 8, 8), {}, "batch"),
        ((9, 1, 32, 32), (9, 4, 8, 8), {}, "batch"),
        ((1, 1, 8, 8), (1, 4, 32, 32), {}, "swapped"),
        ((1, 1, 64, 32), (1, 4, 8, 8), {}, "proportions"),
        ((1, 1, 8, 8), (1, 600, 2, 2), {}, "512"),
        ((1, 1, 4100, 4100), (1, 1, 205, 205), {}, "pixels"),
        ((1, 1, 1024, 1024), (1, 200, 32, 32), {}, "message"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"steps": 1001}, "steps"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"steps": True}, "steps"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"guidance": "inf"}, "guidance"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"tile": 32}, "unknown parameter 'tile'"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"x-trace": 1}, "unknown parameter 'x-trace'"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"colour": "red"}, "unknown parameter 'colour'"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"strict": "very"}, "strict must be"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"fast": True, "steps": 2}, "fast runs no neural network"),
    ],
)
def test_a_bad_request_is_an_invalid_argument(call, pan, ms, parameters, cause):
    with pytest.raises(InferenceServerException, match=cause) as caught:
        call(np.ones(pan, "float32"), np.ones(ms, "float32"), **parameters)
    assert caught.value.status() in ("400", "StatusCode.INVALID_ARGUMENT")
    assert "/" not in caught.value.message()


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_parameter_that_is_not_finite_is_refused(server, value):
    pan, ms, _ = make_pair(32, 32)
    with caller(server, "grpc") as call, pytest.raises(InferenceServerException, match="guidance") as caught:
        call(pan[None], ms[None], guidance=value)
    assert caught.value.status() == "StatusCode.INVALID_ARGUMENT"


def mismatched_batch():
    """A pair that matches, and one whose PAN shows other ground."""
    pan, ms = (image.astype("float32") for image in landsat())
    return np.stack([pan[:, :160, :160], pan[:, 300:460, 300:460]]), np.stack([ms[2:3, :80, :80]] * 2)


def test_the_report_has_the_warnings_that_a_local_call_gives(server, sharpener):
    pans, mss = mismatched_batch()
    with pytest.warns(InputWarning, match="do not match") as local:
        sharpener(pans[1], mss[1])
    before = metric(server, "unips_warnings_total")
    good, bad = reports(answer(server, pans, mss, report=True))
    assert (good["warnings"], bad["warnings"]) == ([], [str(warning.message) for warning in local])
    assert [report["measured"][0]["matches"] for report in (good, bad)] == [True, False]
    assert (good["format"], good["model"]["digest"]) == ("unips report", load_bundle().info.digest)

    unasked = answer(server, pans.astype("uint16"), mss.astype("uint16"), "unips_uint16")
    assert [output.name for output in unasked.get_response().outputs] == ["FUSED"]
    assert metric(server, "unips_warnings_total") == before + 2 * len(local)
    with pytest.raises(InferenceServerException, match=r"INVALID_ARGUMENT.*index 1 of the batch.*not match.*strict"):
        answer(server, pans, mss, strict="true")


def test_an_unusable_image_is_named(server):
    pans, mss = (np.stack([image] * 3) for image in make_pair(32, 32)[:2])
    pans[2] = np.nan
    with pytest.raises(InferenceServerException, match=r"INVALID_ARGUMENT.*index 2 of the batch.*no valid pixel"):
        answer(server, pans, mss)


def test_the_images_of_a_batch_may_group_their_bands_differently(server, sharpener):
    pans, mss = (np.stack([image] * 3) for image in make_pair(64, 64)[:2])
    mss[1, 0, :, :9] = np.nan
    results = answer(server, pans, mss).as_numpy("FUSED")
    for pan, ms, result in zip(pans, mss, results, strict=True):
        assert psnr(np.nan_to_num(result), np.nan_to_num(sharpener(pan, ms))) > 80


def test_headers_that_triton_forwards_are_not_parameters(server):
    pans, mss = (image[None] for image in make_pair(32, 32)[:2])
    expected = answer(server, pans, mss, keywords={"headers": {"traceparent": "00-ab"}}).as_numpy("FUSED")
    inputs = [http.InferInput(k, v.shape, "FP32").set_data_from_numpy(v) for k, v in (("PAN", pans), ("MS", mss))]
    with http.InferenceServerClient(f"127.0.0.1:{server.ports['http']}") as client:
        result = client.infer("unips", inputs, headers={"X-Request-Id": "7"}).as_numpy("FUSED")
    np.testing.assert_array_equal(result, expected)


def test_each_request_has_one_line_in_the_log(server):
    pans, mss = mismatched_batch()
    answer(server, pans, mss, keywords={"request_id": "good"})
    with pytest.raises(InferenceServerException):
        answer(server, pans, mss, keywords={"request_id": "bad"}, steps=0)
    good, bad = (entry for entry in server.logged() if entry["id"] in ("good", "bad"))
    assert (good["outcome"], good["error"], good["bytes"]) == ("done", None, pans.nbytes + mss.nbytes)
    assert (good["model"], good["pan"], good["ms"]) == ("unips", [2, 1, 160, 160], [2, 1, 80, 80])
    assert "index 1 of the batch" in good["warnings"][0]
    total = good["seconds"].pop("total")
    assert list(good["seconds"]) == ["prepare_wait", "prepare", "mit", "bridge_wait", "bridge"]
    assert sum(good["seconds"].values()) == pytest.approx(total, abs=1e-3)
    assert (bad["outcome"], bad["bytes"], "steps must be" in bad["error"]) == ("refused", good["bytes"], True)


def test_the_first_pass_is_shared_among_instances_whose_waiting_is_counted(server):
    def totals(name):
        return np.array([metric(server, name, worker=f"unips_prepare_0_{instance}") for instance in range(2)])

    names, batch = ("unips_compute_seconds_total", "unips_wait_seconds_total"), mismatched_batch()
    before = [totals(name) for name in names]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: answer(server, *batch, fast=True), range(8)))
    computed, waited = (totals(name) - start for name, start in zip(names, before, strict=True))
    assert (computed.min() > 0, waited.sum() > 0) == (True, True)
    assert metric(server, "unips_requests_waiting", stage="prepare") == 0


def test_a_client_at_the_wrong_port_is_told_what_to_give(server, refused, tmp_path):
    job = ["sharpen", *write_pair(tmp_path, *make_pair()[:2]), tmp_path / "out.tif", "--server"]
    at = {name: f"127.0.0.1:{port}" for name, port in server.ports.items()}
    refused([*job, at["http"]], "speaks HTTP", f"give http://{at['http']}")
    refused([*job, f"http://{at['grpc']}"], "speaks gRPC", f"give grpc://{at['grpc']}")
    quiet_by_itself = {name: value for name, value in os.environ.items() if name != "GRPC_VERBOSITY"}
    (line,) = run_unips(*job, f"grpcs://{at['grpc']}", check=False, env=quiet_by_itself).stderr.splitlines()
    assert line.endswith(f"without TLS at that port: give grpc://{at['grpc']}")
    refused([*job, f"https://{at['http']}"], "without TLS", f"give http://{at['http']}")
    refused([*job, at["metrics"]], "metrics port")
    refused([*job, f"{at['grpc']}/other"], "has no model other")


def test_mixed_requests_each_get_their_own_answer(server):
    load = Load.of({"old_nano": SHIPPED})
    with ThreadPoolExecutor(8) as pool:
        counts = sum(pool.map(partial(load.send, server), (range(i, 120, 8) for i in range(8))), Counter())
    assert (set(counts), counts.total()) == ({"old_nano", "refused"}, 120)


def test_requests_are_batched_and_a_bad_one_fails_alone(server):
    with grpc.InferenceServerClient(server.url) as client:

        def mapping(bands):
            mosaic = np.random.default_rng(0).random((1, bands, 256, 256), "float32")
            try:
                request = grpc.InferInput("mosaic", mosaic.shape, "FP32").set_data_from_numpy(mosaic)
                return client.infer("unips_mit", [request]).as_numpy("mapping")
            except InferenceServerException:
                return None

        alone = mapping(16)
        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(mapping, ([16] * 7 + [17]) * 4))
        statistics = client.get_inference_statistics("unips_mit").model_stats[0]
    assert [result is None for result in results] == ([False] * 7 + [True]) * 4
    assert all(np.allclose(result, alone, atol=1e-6) for result in results if result is not None)
    assert max(batch.batch_size for batch in statistics.batch_stats) > 1


@pytest.mark.parametrize(("scheme", "shared"), [("grpc", True), ("http", True), ("grpc", False)])
def test_a_scene_through_the_server_equals_the_local_one(server, fuse, cli, tmp_path, monkeypatch, scheme, shared):
    files, regions, original = write_pair(tmp_path, *make_pair(96, 160)[:2]), [], RemoteNetwork._share

    def share(*arguments):
        regions.append(original(*arguments) if shared else None)
        return regions[-1]

    monkeypatch.setattr(RemoteNetwork, "_share", share)
    flags = (
        "--steps",
        2,
        "--guidance",
        5,
        "--tile",
        64,
        "-q",
        "--server",
        f"{scheme}://127.0.0.1:{server.ports[scheme]}",
    )
    assert cli("sharpen", *files, tmp_path / "served.tif", *flags) == (0, "", "")
    assert psnr(read(tmp_path / "served.tif"), fuse(*files, steps=2, guidance=5, tile=64)) > 90
    assert [region is not None for region in regions] == [shared] * 7
    assert not any(Path("/dev/shm", region.name).exists() for region in regions if region)


@pytest.mark.parametrize("scheme", ["grpc", "http"])
def test_a_clients_timeout(server, scheme):
    with pytest.raises(UnipsError, match="no answer within"):
        Sharpener(server=f"{scheme}://127.0.0.1:{server.ports[scheme]}", timeout=0.3)(*make_pair()[:2], steps=1000)


def test_mistakes_in_starting_or_calling(server, refused, tmp_path, monkeypatch):
    monkeypatch.setattr("unips.serving.client.network.RETRY_PAUSES", [0])
    job = ["sharpen", *write_pair(tmp_path, *make_pair()[:2]), tmp_path / "out.tif", "--server"]
    refused([*job, f"127.0.0.1:{free_ports()['grpc']}"], "cannot be reached")
    refused([*job, "ftp://127.0.0.1"], "grpc://HOST:PORT")
    refused([*job, server.url, "--precision", "fp32"], "its own model")
    refused(["serve", "--http-port", server.ports["http"]], "--http-port", "in use")
    refused(["serve", "--drain", -1], "--drain")
    refused(["serve", "--queue-mb", 0], "--queue-mb")
    refused(["serve", "nano"], "unexpected argument 'nano'")
    refused(["serve", "--", "--http-port=9"], "before the --")
    ports = [f"--{name}-port={port}" for name, port in free_ports().items()]
    refused(["serve", *ports, "--request-log", tmp_path / "no" / "log"], "--request-log", "No such file")
    refused(["serve", *ports, "--", "--no-such-flag"], "did not start", "--no-such-flag")


def test_a_region_that_is_briefly_in_use_is_still_unregistered():
    answers = iter([InferenceServerException("it is currently in use"), None, AssertionError("asked again")])

    def ask(_):
        if error := next(answers):
            raise error

    unregister(SimpleNamespace(unregister_system_shared_memory=ask), "region")
    assert len(list(answers)) == 1


@pytest.mark.parametrize("nodata", [None, 7])
def test_uint16_is_the_local_result_rounded_and_clipped(server, sharpener, nodata):
    pan, ms = (image.astype("float32") for image in (landsat()[0][:, :96, :96], landsat()[1][:3, :48, :48]))
    low, high = np.percentile(ms, [5, 95])  # stretched so that the result passes the type's largest value
    pan, ms = (((image - low) * 65535 / (high - low)).clip(8, 65534).astype("uint16") for image in (pan, ms))
    options = {} if nodata is None else {"nodata": nodata}
    if nodata:
        ms[:, :9, :9] = nodata
    result, expected = infer(server, pan, ms, "unips_uint16", **options), sharpener(pan, ms, **options)
    assert result.dtype == np.uint16
    assert expected.max() > 65536
    error = result - expected.clip(0, 65535)
    assert abs(error.mean()) < 0.05  # Truncation would give −0.5.
    assert np.abs(error).max() < (1.6 if nodata else 0.6)  # A valid pixel is kept off the nodata value.
    if nodata:
        np.testing.assert_array_equal(result == nodata, expected == nodata)


@pytest.mark.parametrize("nodata", ["-1", "0.5", "65536"])
def test_uint16_refuses_a_nodata_that_it_cannot_hold(server, nodata):
    pan, ms = (image.astype("uint16") for image in make_pair(32, 32)[:2])
    with pytest.raises(InferenceServerException, match=r"INVALID_ARGUMENT.*nodata must be a whole number"):
        infer(server, pan, ms, "unips_uint16", nodata=nodata)


def test_the_configs_give_the_weights_digest(server):
    with grpc.InferenceServerClient(server.url) as client:
        for model in ("unips", "unips_uint16"):
            digest = client.get_model_config(model).config.parameters["weights_sha256"].string_value
            assert digest == hashlib.sha256(load_bundle().file("weights.safetensors").read_bytes()).hexdigest()


def test_a_tile_whose_client_has_gone_is_cancelled(server):
    wait_until(lambda: not in_flight(server))  # The work of an earlier test's tile would be taken for this one's.
    cancelled = partial(metric, server, "unips_requests_total", outcome="cancelled")
    before, work = cancelled(), metric(server, "unips_compute_seconds_total", worker="unips_tiles")
    network = RemoteNetwork(server.url, 600)
    inputs = replace(Case.make(1, 3, 256, 256).sampler_inputs(network, 1, 0), steps=1000)
    message = np.frombuffer(wire.pack_sampler_inputs(inputs, network.info.digest), np.uint8)
    with grpc.InferenceServerClient(server.url) as client:
        request = grpc.InferInput("REQUEST", message.shape, "UINT8").set_data_from_numpy(message)
        call = client.async_infer("unips_tiles", [request], lambda result, error: None)
        wait_until(lambda: metric(server, "unips_compute_seconds_total", worker="unips_tiles") > work)
        call.cancel()
        wait_until(lambda: cancelled() > before)
